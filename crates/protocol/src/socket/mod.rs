//! Carries a Unix socket's data on a stream of [`Frame`]s, between the agent and a shim.

mod connection;
mod frame;
#[cfg(test)]
mod tests;

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{Errno, ioctl_fionread};
use rustix::net::{
    AddressFamily, RecvAncillaryBuffer, RecvFlags, ReturnFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, SocketFlags, SocketType, UCred, recv, recvmsg, sendmsg,
};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

pub use self::frame::{Frame, MAX_MESSAGE};

/// The most of a byte stream that one frame carries.
const PIECE: u64 = 32 << 10;

fn watch(fd: OwnedFd, interest: Interest) -> io::Result<AsyncFd<OwnedFd>> {
    // SAFETY: an `OwnedFd` always gives the same descriptor.
    Ok(unsafe { AsyncFd::register_with_interest(fd, interest) }?)
}

/// A non-blocking Unix socket of any type.
pub struct Socket {
    fd: AsyncFd<OwnedFd>,
    kind: SocketType,
    /// The sender that the peer sees, if that is not this process.
    credentials: Option<UCred>,
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

impl Socket {
    pub fn new(fd: OwnedFd, credentials: Option<UCred>) -> io::Result<Self> {
        Ok(Self {
            kind: rustix::net::sockopt::socket_type(&fd)?,
            fd: watch(fd, Interest::READABLE | Interest::WRITABLE)?,
            credentials,
        })
    }

    /// Waits until the socket is shut both ways, as when its peer has closed.
    async fn hung_up(&self) -> io::Result<()> {
        // epoll reports a hang-up whatever it is asked for.
        let quiet = watch(self.as_fd().try_clone_to_owned()?, Interest::PRIORITY)?;
        while !quiet.ready(Interest::PRIORITY).await.map(|mut it| {
            let is_closed = it.ready().is_read_closed();
            it.clear_ready();
            is_closed
        })? {}
        Ok(())
    }

    /// Whether a receive of nothing was the end, and not an empty message.
    fn has_ended(&self) -> io::Result<bool> {
        let mut asked = [PollFd::new(self, PollFlags::RDHUP)];
        poll(&mut asked, Some(&Timespec::default()))?;
        Ok(asked[0].revents().contains(PollFlags::RDHUP) && ioctl_fionread(self)? == 0)
    }

    fn try_receive(&self) -> io::Result<Option<Vec<u8>>> {
        let len = match self.kind {
            SocketType::STREAM => ioctl_fionread(self)?.clamp(1, PIECE) as usize,
            _ => recv(self, &mut [0; 0], RecvFlags::PEEK | RecvFlags::TRUNC)?.1,
        };
        let mut data = vec![0; frame::checked(len)? as usize];
        let (into, nothing) = (
            &mut [IoSliceMut::new(&mut data)],
            &mut RecvAncillaryBuffer::default(),
        );
        let received = recvmsg(self, into, nothing, RecvFlags::empty())?;
        if received.flags.contains(ReturnFlags::CTRUNC) {
            let cause = "the server has sent a descriptor, which cannot cross into the VM";
            return Err(io::Error::other(cause));
        }
        data.truncate(received.bytes);
        Ok((!data.is_empty() || !self.has_ended()?).then_some(data))
    }

    /// Receives a message, or a piece of a byte stream. `None` means that the peer has sent all, or
    /// that nothing was left after `is_over`.
    pub async fn receive(&self, is_over: impl Future<Output = ()>) -> io::Result<Option<Vec<u8>>> {
        let (mut is_over, mut is_last) = (std::pin::pin!(is_over), false);
        loop {
            match self.try_receive().map_err(|error| (error.kind(), error)) {
                Err((io::ErrorKind::WouldBlock, _)) if is_last => return Ok(None),
                Err((io::ErrorKind::WouldBlock, _)) => tokio::select! {
                    ready = self.fd.readable() => ready?.clear_ready(),
                    () = &mut is_over => is_last = true,
                },
                // A reset only says that the peer has left data unread.
                Err((io::ErrorKind::ConnectionReset, _)) => {}
                received => return received.map_err(|(_, error)| error),
            }
        }
    }

    /// Sends all of a message.
    pub async fn send(&self, mut message: &[u8]) -> io::Result<()> {
        loop {
            let send = |fd: &OwnedFd| {
                let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmCredentials(1))];
                let mut passed = SendAncillaryBuffer::new(&mut space);
                if let Some(credentials) = self.credentials {
                    passed.push(SendAncillaryMessage::ScmCredentials(credentials));
                }
                let data = [IoSlice::new(message)];
                Ok(sendmsg(fd, &data, &mut passed, SendFlags::NOSIGNAL)?)
            };
            message = &message[self.fd.async_io(Interest::WRITABLE, send).await?..];
            if message.is_empty() {
                return Ok(());
            }
        }
    }
}

/// The flags of every socket at either end of a relay.
pub const FLAGS: SocketFlags = SocketFlags::CLOEXEC.union(SocketFlags::NONBLOCK);

/// A new Unix socket that never blocks.
pub fn new_socket(kind: SocketType) -> io::Result<OwnedFd> {
    let made = rustix::net::socket_with(AddressFamily::UNIX, kind, FLAGS, None);
    Ok(made?)
}

/// Whether a send has failed because the peer has gone.
pub fn is_closed(error: &io::Error) -> bool {
    let closed = [Errno::PIPE, Errno::CONNRESET, Errno::CONNREFUSED];
    Errno::from_io_error(error).is_some_and(|errno| closed.contains(&errno))
}
