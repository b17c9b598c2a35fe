//! Carries a connection both ways.
//!
//! Each direction has a window, so each side can always read the stream. A program that does not
//! read then holds up neither the other direction nor the news that its peer has closed.

use std::io;

use rustix::net::Shutdown;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::sync::{mpsc, watch};

use super::frame::Frame;
use super::{Socket, is_closed};

/// No message is sent while this much is under way.
const WINDOW: usize = 128 << 10;

/// How much of the window a message takes. An empty one must count too.
fn cost(data: &[u8]) -> usize {
    data.len() + 64
}

struct Connection<'a> {
    socket: &'a Socket,
    /// How much has been sent and not yet delivered. `None` once the other side has gone.
    sent: watch::Sender<Option<usize>>,
    /// How much has been received and not yet reported as delivered.
    received: watch::Sender<usize>,
}

type Outbox = mpsc::Sender<Frame>;

impl Connection<'_> {
    /// Makes the program's next send fail.
    fn stop_reading(&self) -> io::Result<()> {
        Ok(rustix::net::shutdown(self.socket, Shutdown::Read)?)
    }

    /// Reads the stream to its end, and never waits for the socket.
    async fn read(
        &self,
        mut stream: impl AsyncRead + Unpin,
        inbox: mpsc::UnboundedSender<Vec<u8>>,
    ) -> io::Result<()> {
        let mut inbox = Some(inbox);
        while let Some(frame) = Frame::read(&mut stream).await? {
            match frame {
                Frame::Data(_) if *self.received.borrow() >= WINDOW => {
                    return Err(io::Error::other("data beyond the window"));
                }
                Frame::Data(data) => {
                    self.received.send_modify(|bytes| *bytes += cost(&data));
                    let _ = inbox.as_ref().map(|inbox| inbox.send(data));
                }
                Frame::End => inbox = None,
                Frame::Delivered(bytes) => (self.sent)
                    .send_modify(|sent| *sent = sent.map(|it| it.saturating_sub(bytes as usize))),
                Frame::Deaf => self.stop_reading()?,
            }
        }
        self.sent.send_replace(None);
        self.stop_reading()
    }

    /// Sends what has arrived to the socket. It is dropped if nobody reads there.
    async fn deliver(
        &self,
        mut inbox: mpsc::UnboundedReceiver<Vec<u8>>,
        outbox: &Outbox,
    ) -> io::Result<()> {
        let (mut unreported, mut is_deaf) = (0, false);
        while let Some(data) = inbox.recv().await {
            match self.socket.send(&data).await {
                Err(error) if !is_closed(&error) => return Err(error),
                Err(_) if !std::mem::replace(&mut is_deaf, true) => {
                    drop(outbox.send(Frame::Deaf).await)
                }
                _ => {}
            }
            unreported += cost(&data);
            if unreported >= WINDOW / 2 {
                self.received.send_modify(|bytes| *bytes -= unreported);
                let bytes = std::mem::take(&mut unreported).try_into();
                let _ = outbox
                    .send(Frame::Delivered(bytes.map_err(io::Error::other)?))
                    .await;
            }
        }
        Ok(rustix::net::shutdown(self.socket, Shutdown::Write)?)
    }

    /// Passes on what the socket receives, as the window allows.
    async fn collect(&self, outbox: &Outbox) -> io::Result<()> {
        let mut sent = self.sent.subscribe();
        while (sent.wait_for(|it| *it < Some(WINDOW)).await).is_ok_and(|it| it.is_some())
            && let Some(data) = self.socket.receive(std::future::pending()).await?
        {
            (self.sent).send_modify(|sent| *sent = sent.map(|it| it + cost(&data)));
            let _ = outbox.send(Frame::Data(data)).await;
        }
        let _ = outbox.send(Frame::End).await;
        Ok(())
    }
}

/// Writes frames until there are no more.
async fn write(
    mut stream: impl AsyncWrite + Unpin,
    mut frames: mpsc::Receiver<Frame>,
) -> io::Result<()> {
    while let Some(frame) = frames.recv().await {
        // If the other side has gone, the stream's reader sees that too.
        let _ = stream.write_all(&frame.encode()?).await;
    }
    Ok(())
}

impl Socket {
    /// Carries a connected socket on a stream, until both directions have ended. `receiving` is
    /// dropped once the socket has all that the other side has sent.
    pub async fn carry(
        &self,
        stream: impl AsyncRead + AsyncWrite,
        receiving: impl Sized,
    ) -> io::Result<()> {
        let connection = Connection {
            socket: self,
            sent: watch::Sender::new(Some(0)),
            received: watch::Sender::new(0),
        };
        let (from, to) = tokio::io::split(stream);
        let ((outbox, frames), (inbox, arrived)) = (mpsc::channel(1), mpsc::unbounded_channel());
        let work = async {
            let outbox = outbox;
            let deliver = async {
                let _receiving = receiving;
                connection.deliver(arrived, &outbox).await
            };
            let hang_up = async {
                self.hung_up().await?;
                Ok(outbox.send(Frame::Deaf).await)
            };
            let listen = async {
                tokio::try_join!(connection.read(from, inbox), hang_up).map(drop)?;
                std::future::pending().await
            };
            tokio::select! {
                ended = async { tokio::try_join!(deliver, connection.collect(&outbox)) } => ended,
                failed = listen => failed,
            }
        };
        tokio::try_join!(work, write(to, frames)).map(drop)
    }
}
