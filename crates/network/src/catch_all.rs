//! One listener for every port of a namespace's IPv4 loopback.

use std::io;
use std::net::{Ipv4Addr, TcpListener};
use std::os::fd::{AsFd, OwnedFd};

use crate::Namespace;
use crate::bpf::{self, Destination};

/// A socket lookup program that gives one listener all loopback connections except to the resolver.
pub struct CatchAll {
    _link: OwnedFd,
}

impl CatchAll {
    /// The address to which the listener is bound, which tells it from any other.
    pub(crate) const ADDRESS: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 83);

    /// An accepted connection's local address has the port that was dialled.
    pub fn listen(namespace: &Namespace) -> io::Result<(Self, TcpListener)> {
        namespace.bring_loopback_up()?;
        let listener = namespace.run(|| TcpListener::bind((Self::ADDRESS, 0)))?;
        let socket = listener.as_fd();
        let _link = bpf::assign(namespace.as_fd(), Destination::RestOfLoopback, socket)?;
        Ok((Self { _link }, listener))
    }
}
