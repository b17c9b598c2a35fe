//! Docker's DNS resolver, which listens on the loopback of a container's namespace on the host.
//!
//! ```text
//! guest: a query to 127.0.0.11 ─▶ [`Stub`] ─▶ agent ═▶ supervisor ─▶ 127.0.0.11 on the host's side
//! ```

use std::io;
use std::net::{Ipv4Addr, SocketAddrV4, TcpListener, UdpSocket};
use std::os::fd::{AsFd, OwnedFd};

use rustix::net::{
    AddressFamily, SendFlags, SocketFlags, SocketType, ipproto, sendto, socket_with, sockopt,
};
use squeezy_error::Context;

use crate::Namespace;
use crate::bpf::{self, Destination};

pub const RESOLVER: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(127, 0, 0, 11), 53);
/// The buffer size of a connection to the stub, each way. The agent pays for it, not the pod.
const QUEUE_BYTES: usize = 8 << 10;

/// Whether a UDP socket in the namespace is bound to the resolver's address, on any port.
pub(crate) fn is_in(namespace: &Namespace) -> io::Result<bool> {
    let sockets = namespace.run(|| std::fs::read_to_string("/proc/thread-self/net/udp"));
    let bound = format!(": {:08X}:", u32::from_ne_bytes(RESOLVER.ip().octets()));
    Ok(sockets.io_context("list UDP sockets")?.contains(&bound))
}

/// The guest's sockets for [`RESOLVER`], which do not block. They are bound to other ports, as
/// Docker's are, so that a container can serve port 53 itself.
pub struct Stub {
    pub datagrams: UdpSocket,
    pub listener: TcpListener,
    pub replies: Replies,
}

/// A raw socket that sends datagrams from [`RESOLVER`]. It also keeps the stub's steering attached.
pub struct Replies {
    raw: OwnedFd,
    _links: [OwnedFd; 2],
}

impl Stub {
    /// The namespace's loopback must be up.
    pub fn listen(namespace: &Namespace) -> io::Result<Self> {
        let (datagrams, listener, raw) = namespace.run(|| {
            let (own, flags) = ((*RESOLVER.ip(), 0), SocketFlags::CLOEXEC);
            let (family, kind) = (AddressFamily::INET, SocketType::RAW);
            let raw = socket_with(family, kind, flags, Some(ipproto::RAW))?;
            Ok((UdpSocket::bind(own)?, TcpListener::bind(own)?, raw))
        })?;
        sockopt::set_socket_recv_buffer_size(&listener, QUEUE_BYTES)?;
        sockopt::set_socket_send_buffer_size(&listener, QUEUE_BYTES)?;
        datagrams.set_nonblocking(true)?;
        listener.set_nonblocking(true)?;
        let assign = |socket| bpf::assign(namespace.as_fd(), Destination::Resolver, socket);
        let _links = [assign(datagrams.as_fd())?, assign(listener.as_fd())?];
        Ok(Self {
            datagrams,
            listener,
            replies: Replies { raw, _links },
        })
    }
}

impl Replies {
    pub fn send(&self, to: SocketAddrV4, message: &[u8]) -> io::Result<()> {
        let length = u16::try_from(8 + message.len()).map_err(io::Error::other)?;
        // IPv4, with 64 hops, for UDP. The kernel fills in the length, the id and the checksum.
        let ip = [0x45, 0, 0, 0, 0, 0, 0, 0, 64, 17, 0, 0];
        let addresses = [RESOLVER, to].map(|end| end.ip().octets()).concat();
        // The last field is the checksum, which is optional in UDP.
        let udp = [RESOLVER.port(), to.port(), length, 0].map(u16::to_be_bytes);
        let packet = [&ip[..], &addresses, &udp.concat(), message].concat();
        Ok(sendto(&self.raw, &packet, SendFlags::DONTWAIT, &to).map(drop)?)
    }
}
