//! The guest's side of a container's connections to the host's Unix sockets.

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use protobuf::Message;
use rustix::io::Errno;
use rustix::net::{SocketAddrUnix, SocketType, sockopt};
use squeezy_protocol::agent::Dial;
use squeezy_protocol::guest::DIAL_TIMEOUT;
use squeezy_protocol::socket::{FLAGS, Frame, Socket, new_socket};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, Interest};
use tokio::sync::{Notify, oneshot};

use crate::sys::device;

/// The bound on what a container has yet to read of a byte stream, which is charged to the agent.
const SEND_BUFFER: usize = 32 << 10;

/// A stream to the shim, which has connected to the server.
pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

/// The shim's answer to a [`Dial`].
pub type Answer = Result<Box<dyn Stream>, Errno>;

/// A dial that waits for its answer. The message is `None` once the shim has fetched it.
type Waiting = (Option<Dial>, oneshot::Sender<Answer>);

#[derive(Default)]
pub struct Dials {
    waiting: Mutex<std::collections::BTreeMap<u64, Waiting>>,
    asked: Notify,
    /// The datagram sockets that stand in for the host's, by the encoded dial that made each. A
    /// socket that is not connected names its server again for each datagram.
    datagrams: Mutex<HashMap<Vec<u8>, Weak<Socket>>>,
}

impl Dials {
    /// Waits for a dial that the shim has not fetched.
    pub async fn next(&self) -> Dial {
        loop {
            if let Some(dial) = self.waiting.lock().values_mut().find_map(|it| it.0.take()) {
                return dial;
            }
            self.asked.notified().await;
        }
    }

    /// Takes the channel for the answer to a dial, unless the caller has given up.
    pub fn answerer(&self, number: u64) -> Option<oneshot::Sender<Answer>> {
        Some(self.waiting.lock().remove(&number)?.1)
    }

    async fn ask(&self, number: u64, dial: Dial) -> Answer {
        let ((answerer, answer), dial) = (oneshot::channel(), Dial { number, ..dial });
        self.waiting.lock().insert(number, (Some(dial), answerer));
        self.asked.notify_one();
        let answer = tokio::time::timeout(DIAL_TIMEOUT, answer).await;
        self.waiting.lock().remove(&number);
        (answer.or(Err(Errno::TIMEDOUT))?).or(Err(Errno::CONNREFUSED))?
    }

    /// Serves a dial to the end of its connection. `offer` gives the caller a socket to use in place
    /// of the host's. `exited` completes when the container has.
    pub async fn serve<F: Future<Output = ()>>(
        &self,
        (number, dial): (u64, Dial),
        offer: impl FnOnce(BorrowedFd) -> io::Result<()>,
        exited: impl Fn() -> F,
    ) -> io::Result<()> {
        let (kind, key) = (SocketType::from_raw(dial.kind), dial.write_to_bytes()?);
        let known = self.datagrams.lock().get(&key).and_then(Weak::upgrade);
        if let Some(known) = known {
            return offer(known.as_fd());
        }
        let stream = self.ask(number, dial).await?;
        if kind != SocketType::DGRAM {
            return accept_one(kind, offer).await?.carry(stream, ()).await;
        }
        let relay = Arc::new(Socket::new(new_socket(kind)?, None)?);
        offer(relay.as_fd())?;
        self.datagrams.lock().retain(|_, it| it.strong_count() > 0);
        self.datagrams.lock().insert(key, Arc::downgrade(&relay));
        let (mut from_host, mut to_host) = tokio::io::split(stream);
        let send = async {
            while let Some(datagram) = relay.receive(exited()).await? {
                to_host.write_all(&Frame::Data(datagram).encode()?).await?;
            }
            Ok(())
        };
        tokio::select! {
            sent = send => sent,
            ended = Frame::read(&mut from_host) => ended.map(drop),
        }
    }
}

/// Offers a listener that no container can name, and accepts the caller's connection.
async fn accept_one(
    kind: SocketType,
    offer: impl FnOnce(BorrowedFd) -> io::Result<()>,
) -> io::Result<Socket> {
    let listener = new_socket(kind)?;
    rustix::net::bind(&listener, &SocketAddrUnix::new_unnamed())?;
    rustix::net::listen(&listener, 1)?;
    let listener = device::watch(listener, Interest::READABLE)?;
    offer(listener.as_fd())?;
    let accept = |fd: &OwnedFd| Ok(rustix::net::accept_with(fd, FLAGS)?);
    let accepted = listener.async_io(Interest::READABLE, accept);
    let accepted = tokio::time::timeout(DIAL_TIMEOUT, accepted).await??;
    if kind == SocketType::STREAM {
        sockopt::set_socket_send_buffer_size(&accepted, SEND_BUFFER)?;
    }
    Socket::new(accepted, None)
}
