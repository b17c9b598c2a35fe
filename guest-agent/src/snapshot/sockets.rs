//! Looks at a container's sockets: whether it listens, and whether a replica could have the same.

use std::collections::HashSet;
use std::fs;
use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;

use rustix::net::sockopt::socket_acceptconn;
use rustix::net::{getpeername, getsockname};
use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};

#[derive(Default)]
pub struct Sockets {
    pub listens: bool,
    /// Why these sockets cannot be in a snapshot.
    pub obstacle: Option<String>,
}

pub fn open_process(pid: u32) -> rustix::io::Result<OwnedFd> {
    let pid = Pid::from_raw(pid.cast_signed()).ok_or(rustix::io::Errno::SRCH)?;
    pidfd_open(pid, PidfdFlags::empty())
}

fn obstacle(socket: &OwnedFd) -> Option<String> {
    let local = SocketAddr::try_from(getsockname(socket).ok()?).ok()?;
    if let Ok(Some(Ok(peer))) = getpeername(socket).map(|peer| peer.map(SocketAddr::try_from)) {
        return Some(format!("it has an open connection, from {local} to {peer}"));
    }
    let address = local.ip().to_canonical();
    let is_own = !address.is_unspecified() && !address.is_loopback();
    let is_stream =
        rustix::net::sockopt::socket_type(socket) == Ok(rustix::net::SocketType::STREAM);
    if is_stream && local.port() != 0 && socket_acceptconn(socket) == Ok(false) {
        return Some(format!("it has a half-open connection at {local}"));
    }
    is_own.then(|| format!("it is bound to {local}, which is the address of this pod alone"))
}

/// Whether this process's network has joined a group that the kernel does not join by itself.
/// CRIU would not restore that.
pub fn has_multicast() -> io::Result<bool> {
    let [v4, v6] = ["igmp", "igmp6"].map(|name| fs::read_to_string(format!("/proc/net/{name}")));
    let (v4, v6) = (v4?, v6?);
    let v4 = v4.lines().filter(|line| line.starts_with('\t'));
    let mut v4 = v4.filter_map(|line| line.split_whitespace().next());
    let mut v6 = v6.lines().filter_map(|line| line.split_whitespace().nth(2));
    // All nodes, all routers, and the groups for neighbour discovery.
    let is_usual = |group: &str| {
        matches!(group[4..].trim_start_matches('0'), "1" | "2")
            || group.starts_with("ff0200000000000000000001ff")
    };
    Ok(v4.any(|group| group != "010000E0") || !v6.all(is_usual))
}

/// A process or a socket that goes meanwhile is left out. This blocks.
pub fn inspect(pids: &[u32]) -> Sockets {
    let (mut found, mut seen) = (Sockets::default(), HashSet::new());
    for pid in pids {
        let (Ok(process), Ok(fds)) = (open_process(*pid), fs::read_dir(format!("/proc/{pid}/fd")))
        else {
            continue;
        };
        let sockets = fds.flatten().filter_map(|entry| {
            let name = fs::read_link(entry.path()).ok()?;
            (name.to_str()?.starts_with("socket:") && seen.insert(name)).then_some(())?;
            let number = entry.file_name().to_str()?.parse().ok()?;
            pidfd_getfd(&process, number, PidfdGetfdFlags::empty()).ok()
        });
        for socket in sockets {
            found.listens |= socket_acceptconn(&socket) == Ok(true);
            found.obstacle = found.obstacle.or_else(|| obstacle(&socket));
        }
    }
    found
}

#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream};

    use super::*;

    #[test]
    fn a_listener_can_be_restored_and_its_connections_cannot() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        assert_eq!(obstacle(&listener.into()), None);
        assert!(obstacle(&client.into()).unwrap().contains("connection"));
    }
}
