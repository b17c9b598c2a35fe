//! Tells when a namespace's settings change.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};

use libc::{RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV6_ROUTE, RTNLGRP_LINK};
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;

/// A non-blocking netlink socket that becomes readable after a change.
pub struct Events(Socket);

impl Events {
    /// Listens for changes to the links and routes of the caller's namespace.
    pub fn of_links() -> io::Result<Self> {
        Self::open(
            NETLINK_ROUTE,
            &[RTNLGRP_LINK, RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV6_ROUTE],
        )
    }

    pub(crate) fn open(family: isize, groups: &[u32]) -> io::Result<Self> {
        let mut socket = Socket::new(family)?;
        socket.bind_auto()?;
        for &group in groups {
            socket.add_membership(group)?;
        }
        socket.set_non_blocking(true)?;
        Ok(Self(socket))
    }

    /// Returns whether there has been a change since the last call.
    pub fn drain(&self) -> bool {
        // `ENOBUFS` means that events were dropped.
        let is_event = |read: io::Result<usize>| match read {
            Ok(_) => true,
            Err(error) => error.raw_os_error() == Some(libc::ENOBUFS),
        };
        let mut has_changed = false;
        while is_event(self.0.recv(&mut &mut [0; 1][..], 0)) {
            has_changed = true;
        }
        has_changed
    }
}

impl AsRawFd for Events {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}

impl AsFd for Events {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
