//! A ttrpc socket that signals when its connection closes, which the library does not report.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_util::sync::{CancellationToken, DropGuard};
use ttrpc::asynchronous::transport::Socket;

const PAUSE: Duration = Duration::from_millis(50);

/// A reader that cancels a token on drop. ttrpc drops the reader when the connection closes.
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

/// A writer that retries when the host is short of memory. On such an error ttrpc would close the
/// connection, and closing a lease ends its pod.
struct Writer<W>(W);

impl<W: AsyncWrite + Unpin> AsyncWrite for Writer<W> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        match ready!(Pin::new(&mut self.0).poll_write(cx, buf)) {
            Err(error) if matches!(error.raw_os_error(), Some(libc::ENOMEM | libc::ENOBUFS)) => {
                let waker = cx.waker().clone();
                tokio::spawn(async {
                    tokio::time::sleep(PAUSE).await;
                    waker.wake();
                });
                Poll::Pending
            }
            written => Poll::Ready(written),
        }
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}

/// Makes a socket for ttrpc, and a token that is cancelled once its connection has closed.
pub fn watched_socket(
    reader: impl AsyncRead + Unpin + Send + Sync + 'static,
    writer: impl AsyncWrite + Unpin + Send + Sync + 'static,
) -> (Socket, CancellationToken) {
    let closed = CancellationToken::new();
    let reader = Reader {
        inner: reader,
        _closed: closed.clone().drop_guard(),
    };
    (Socket::new(tokio::io::join(reader, Writer(writer))), closed)
}
