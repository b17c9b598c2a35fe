//! A ttrpc connection whose end can be waited for. The library has no way to tell.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_util::sync::{CancellationToken, DropGuard};
use ttrpc::asynchronous::transport::Socket;

/// ttrpc drops the reading half when its connection has closed.
struct Reader<R> {
    inner: R,
    _closed: DropGuard,
}

impl<R: AsyncRead + Unpin> AsyncRead for Reader<R> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_read(cx, buf)
    }
}

/// Makes a socket for ttrpc, and a token that is cancelled once its connection has closed.
pub fn watched_socket(
    reader: impl AsyncRead + Unpin + Send + Sync + 'static,
    writer: impl AsyncWrite + Send + Sync + 'static,
) -> (Socket, CancellationToken) {
    let closed = CancellationToken::new();
    let reader = Reader {
        inner: reader,
        _closed: closed.clone().drop_guard(),
    };
    (Socket::new(tokio::io::join(reader, writer)), closed)
}
