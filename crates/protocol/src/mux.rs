//! A yamux multiplexer: many flow-controlled streams over one port. Only the host opens streams.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::task::Poll;

use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, BufStream};
use tokio::sync::{mpsc, oneshot};
use tokio_util::compat::{Compat, FuturesAsyncReadCompatExt, TokioAsyncReadCompatExt};
use yamux::{Config, Connection, ConnectionError, FrameDecodeError, Mode};

pub type Stream = Compat<yamux::Stream>;

/// Enough for a VM's tunnels and port-forwards, and a resolver for each of its pods.
const MAX_STREAMS: usize = 4608;
/// How much all busy streams together may add to their receive windows.
const SPARE_WINDOW: usize = 4 << 20;

fn config() -> Config {
    let window = MAX_STREAMS * yamux::DEFAULT_CREDIT as usize + SPARE_WINDOW;
    let mut config = Config::default();
    config
        .set_max_connection_receive_window(None)
        .set_max_num_streams(MAX_STREAMS)
        .set_max_connection_receive_window(Some(window));
    config
}

/// The buffers save yamux a system call for each frame's header.
fn connect<T: AsyncRead + AsyncWrite + Unpin>(
    port: T,
    mode: Mode,
) -> Connection<Compat<BufStream<T>>> {
    Connection::new(BufStream::new(port).compat(), config(), mode)
}

/// Converts a yamux error, and passes an I/O error of the port through unchanged.
fn to_io(error: ConnectionError) -> io::Error {
    match error {
        ConnectionError::Io(error) | ConnectionError::Decode(FrameDecodeError::Io(error)) => error,
        error => io::Error::other(error),
    }
}

/// Acknowledges a stream whose first answer may take long. yamux lets the host open no more streams
/// while 256 are unacknowledged.
pub async fn acknowledge(stream: &mut (impl AsyncWrite + Unpin)) -> io::Result<()> {
    stream.write(&[]).await.map(drop)
}

/// The guest's end: passes on each new stream until the port fails.
pub async fn accept(
    port: impl AsyncRead + AsyncWrite + Unpin,
    mut on_stream: impl FnMut(Stream),
) -> io::Result<()> {
    let mut connection = connect(port, Mode::Server);
    while let Some(stream) = poll_fn(|cx| connection.poll_next_inbound(cx)).await {
        on_stream(stream.map_err(io::Error::other)?.compat());
    }
    Ok(())
}

/// The host's end.
#[derive(Clone)]
pub struct Opener(mpsc::Sender<oneshot::Sender<Stream>>);

impl Opener {
    /// Returns the opener, and a future that drives the connection until the port closes.
    pub fn new(
        port: impl AsyncRead + AsyncWrite + Unpin,
    ) -> (Self, impl Future<Output = io::Error>) {
        let (sender, mut requests) = mpsc::channel::<oneshot::Sender<Stream>>(16);
        let mut connection = connect(port, Mode::Client);
        let mut waiting = VecDeque::new();
        let pump = poll_fn(move |cx| {
            while let Poll::Ready(Some(request)) = requests.poll_recv(cx) {
                waiting.push_back(request);
            }
            while !waiting.is_empty() {
                let Poll::Ready(stream) = connection.poll_new_outbound(cx) else {
                    break;
                };
                match (stream, waiting.pop_front()) {
                    (Ok(stream), Some(request)) => drop(request.send(stream.compat())),
                    (Ok(_), None) => {}
                    (Err(error), _) => return Poll::Ready(to_io(error)),
                }
            }
            connection.poll_next_inbound(cx).map(|next| match next {
                Some(Ok(_)) => io::Error::other("the guest opened a stream"),
                Some(Err(error)) => to_io(error),
                None => io::ErrorKind::UnexpectedEof.into(),
            })
        });
        (Self(sender), pump)
    }

    pub async fn open(&self) -> io::Result<Stream> {
        let closed = || io::Error::new(io::ErrorKind::NotConnected, "the agent's port is closed");
        let (sender, stream) = oneshot::channel();
        self.0.send(sender).await.map_err(|_| closed())?;
        stream.await.map_err(|_| closed())
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncReadExt;

    use super::*;

    #[tokio::test]
    async fn streams_that_are_acknowledged_and_not_answered_keep_no_other_from_opening() {
        let (host, guest) = tokio::io::duplex(4096);
        tokio::spawn(accept(guest, |mut stream| {
            tokio::spawn(async move {
                acknowledge(&mut stream).await.unwrap();
                while let Ok(byte) = stream.read_u8().await {
                    if byte == 1 {
                        stream.write_u8(2).await.unwrap();
                    }
                }
            });
        }));
        let (opener, pump) = Opener::new(host);
        tokio::spawn(pump);

        let mut waiting = Vec::new();
        for _ in 0..1000 {
            let opened = tokio::time::timeout(std::time::Duration::from_secs(60), opener.open());
            let mut stream = opened.await.unwrap().unwrap();
            stream.write_u8(0).await.unwrap();
            waiting.push(stream);
        }
        waiting[0].write_u8(1).await.unwrap();
        assert_eq!(waiting[0].read_u8().await.unwrap(), 2);
    }

    #[tokio::test]
    async fn a_stalled_stream_holds_up_only_itself() {
        let (host, guest) = tokio::io::duplex(4096);
        tokio::spawn(accept(guest, |mut stream| {
            tokio::spawn(async move {
                let len = stream.read_u32().await.unwrap();
                stream.write_all(&vec![7; len as usize]).await.unwrap();
                stream.shutdown().await.unwrap();
            });
        }));
        let (opener, pump) = Opener::new(host);
        tokio::spawn(pump);

        let mut stalled = opener.open().await.unwrap();
        stalled.write_u32(8 << 20).await.unwrap();
        let mut other = opener.open().await.unwrap();
        other.write_u32(1 << 20).await.unwrap();
        assert_eq!(other.read_to_end(&mut Vec::new()).await.unwrap(), 1 << 20);
        assert_eq!(stalled.read_to_end(&mut Vec::new()).await.unwrap(), 8 << 20);
    }
}
