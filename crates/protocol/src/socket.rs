//! Carries a Unix socket's data on a stream, between the agent and a shim.
//!
//! Each message, or each piece of a byte stream, is its length as a `u32` and then its bytes.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::io::Errno;
use rustix::net::{
    RecvAncillaryBuffer, RecvFlags, ReturnFlags, SendAncillaryBuffer, SendAncillaryMessage,
    SendFlags, Shutdown, SocketType, UCred, recv, recvmsg, sendmsg,
};
use tokio::io::unix::AsyncFd;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, Interest};

/// The largest message. With its default settings, Linux allows none as large.
pub const MAX_MESSAGE: usize = 512 << 10;
const PIECE: u64 = 32 << 10;

fn checked(len: usize) -> io::Result<u32> {
    let fitting = u32::try_from(len).ok().filter(|_| len <= MAX_MESSAGE);
    let cause = || format!("a message of {len} bytes is over the limit of {MAX_MESSAGE}");
    fitting.ok_or_else(|| io::Error::other(cause()))
}

/// Reads the next message from the stream, or `None` at its end.
pub async fn next_message(from: &mut (impl AsyncRead + Unpin)) -> io::Result<Option<Vec<u8>>> {
    let Ok(len) = from.read_u32().await else {
        return Ok(None);
    };
    let mut message = vec![0; checked(len as usize)? as usize];
    Ok(from.read_exact(&mut message).await.ok().map(|_| message))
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
        let both = Interest::READABLE | Interest::WRITABLE;
        Ok(Self {
            kind: rustix::net::sockopt::socket_type(&fd)?,
            // SAFETY: an `OwnedFd` always gives the same descriptor.
            fd: unsafe { AsyncFd::register_with_interest(fd, both) }?,
            credentials,
        })
    }

    /// Receives without waiting, and returns the data with its length before it. `None` is the end.
    fn try_receive(&self) -> io::Result<Option<Vec<u8>>> {
        let len = match self.kind {
            SocketType::STREAM => rustix::io::ioctl_fionread(self)?.clamp(1, PIECE) as usize,
            _ => recv(self, &mut [0; 0], RecvFlags::PEEK | RecvFlags::TRUNC)?.1,
        };
        let mut frame = vec![0; size_of::<u32>() + checked(len)? as usize];
        let (header, data) = frame.split_at_mut(size_of::<u32>());
        let (data, nothing) = (
            &mut [IoSliceMut::new(data)],
            &mut RecvAncillaryBuffer::default(),
        );
        let received = recvmsg(self, data, nothing, RecvFlags::empty())?;
        if received.flags.contains(ReturnFlags::CTRUNC) {
            return Err(io::Error::other(
                "the server has sent a descriptor, which cannot cross into the VM",
            ));
        }
        header.copy_from_slice(&checked(received.bytes)?.to_be_bytes());
        frame.truncate(size_of::<u32>() + received.bytes);
        Ok((received.bytes > 0 || self.kind == SocketType::DGRAM).then_some(frame))
    }

    /// Copies from the socket to the stream until either ends, or until the socket is empty after
    /// `is_over`. Then ends the stream.
    pub async fn copy_to(
        &self,
        stream: &mut (impl AsyncWrite + Unpin),
        is_over: impl Future<Output = ()>,
    ) -> io::Result<()> {
        let (mut is_over, mut is_last) = (std::pin::pin!(is_over), false);
        loop {
            match self.try_receive() {
                Ok(Some(frame)) if stream.write_all(&frame).await.is_ok() => {}
                Err(error) if error.kind() == io::ErrorKind::WouldBlock && !is_last => {
                    tokio::select! {
                        ready = self.fd.readable() => ready?.clear_ready(),
                        () = &mut is_over => is_last = true,
                    }
                }
                // A reset only says that the peer has left data unread.
                Err(error) if error.kind() == io::ErrorKind::ConnectionReset => {}
                Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error),
                _ => return stream.shutdown().await,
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

    /// Copies from the stream to a connected socket until either ends. Then shuts the socket's
    /// sending side.
    pub async fn copy_from(&self, stream: &mut (impl AsyncRead + Unpin)) -> io::Result<()> {
        while let Some(message) = next_message(stream).await? {
            match self.send(&message).await {
                Err(error) if is_closed(&error) => break,
                sent => sent?,
            }
        }
        Ok(rustix::net::shutdown(self, Shutdown::Write)?)
    }
}

/// Whether a send has failed because the peer has gone.
pub fn is_closed(error: &io::Error) -> bool {
    let closed = [Errno::PIPE, Errno::CONNRESET, Errno::CONNREFUSED];
    Errno::from_io_error(error).is_some_and(|errno| closed.contains(&errno))
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixDatagram;

    use super::*;

    #[tokio::test]
    async fn datagrams_keep_their_bounds_and_the_last_is_not_lost() {
        let (client, relay) = UnixDatagram::pair().unwrap();
        relay.set_nonblocking(true).unwrap();
        let messages = [&b"one"[..], b"", &[7; 100_000]];
        for message in messages {
            client.send(message).unwrap();
        }
        let (relay, mut wire) = (Socket::new(relay.into(), None).unwrap(), Vec::new());
        relay.copy_to(&mut wire, async {}).await.unwrap();
        let mut wire = &wire[..];
        for message in messages {
            assert_eq!(next_message(&mut wire).await.unwrap().unwrap(), message);
        }
        assert_eq!(next_message(&mut wire).await.unwrap(), None);
    }

    #[tokio::test]
    async fn refuses_a_huge_length_before_reading_it() {
        let error = next_message(&mut &[0xff; 4][..]).await.unwrap_err();
        assert!(error.to_string().contains("over the limit"), "{error}");
    }
}
