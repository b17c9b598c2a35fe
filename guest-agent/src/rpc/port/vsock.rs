//! The port as a vsock listener. Each supervisor makes a connection of its own.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use nix::sys::socket::{AddressFamily, SockFlag, SockType, VsockAddr, bind, socket};
use rustix::net::{SocketFlags, accept_with, listen};
use squeezy_protocol::guest::VSOCK_PORT;
use tokio::io::{Interest, unix::AsyncFd};

use crate::sys::device::watch;

const BACKLOG: i32 = 8;

pub struct Listener(AsyncFd<OwnedFd>);

impl Listener {
    pub fn bind() -> io::Result<Self> {
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        let socket = socket(AddressFamily::Vsock, SockType::Stream, flags, None)?;
        let address = VsockAddr::new(libc::VMADDR_CID_ANY, VSOCK_PORT);
        bind(socket.as_raw_fd(), &address)?;
        listen(&socket, BACKLOG)?;
        watch(socket, Interest::READABLE).map(Self)
    }

    pub async fn accept(&self) -> io::Result<OwnedFd> {
        let accept = |socket: &OwnedFd| Ok(accept_with(socket, SocketFlags::CLOEXEC)?);
        self.0.async_io(Interest::READABLE, accept).await
    }
}
