//! A dialer: a process that connects sockets for one user of a container. A server on the host takes
//! the process that has connected for its peer.

use std::io::{self, IoSliceMut};
use std::mem::MaybeUninit;

use nix::unistd::{Gid, Uid, setgid, setgroups, setuid};
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SocketAddrUnix};
use rustix::thread::{CapabilitySet, CapabilitySets, set_capabilities, set_keep_capabilities};
use squeezy_payer::{DIALER, User};
use squeezy_util::fd_path;

fn become_user(user: &User) -> io::Result<()> {
    set_keep_capabilities(true)?;
    setgroups(&Vec::from_iter(
        user.groups.iter().map(|id| Gid::from_raw(*id)),
    ))?;
    setgid(Gid::from_raw(user.gid))?;
    setuid(Uid::from_raw(user.uid))?;
    let mut kept = CapabilitySet::empty();
    kept.set(CapabilitySet::DAC_OVERRIDE, user.overrides_permissions);
    let sets = CapabilitySets {
        effective: kept,
        permitted: kept,
        inheritable: CapabilitySet::empty(),
    };
    Ok(set_capabilities(None, sets)?)
}

/// Serves requests until standard input, a socket to the shim, is closed.
pub fn serve() -> io::Result<()> {
    nix::sys::prctl::set_name(DIALER)?;
    let user = User::from_arguments(std::env::args().skip(1));
    become_user(&user.ok_or(io::ErrorKind::InvalidInput)?)?;
    loop {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(2))];
        let (mut passed, mut byte) = (RecvAncillaryBuffer::new(&mut space), [0]);
        let data = &mut [IoSliceMut::new(&mut byte)];
        rustix::net::recvmsg(io::stdin(), data, &mut passed, RecvFlags::empty())?;
        let Some(RecvAncillaryMessage::ScmRights(mut fds)) = passed.drain().next() else {
            return Ok(());
        };
        let (socket, file) = fds
            .next()
            .zip(fds.next())
            .ok_or(io::ErrorKind::InvalidData)?;
        let connected = rustix::net::connect(socket, &SocketAddrUnix::new(fd_path(&file))?);
        drop(file);
        let errno = connected.err().map_or(0, |errno| errno.raw_os_error());
        rustix::io::write(io::stdin(), &errno.to_be_bytes())?;
    }
}
