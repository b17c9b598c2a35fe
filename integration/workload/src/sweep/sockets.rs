//! Which socket families, protocols and diagnostics exist.

use std::num::NonZeroU32;

use rustix::io::{Errno, read, write};
use rustix::net::{AddressFamily, Protocol, SocketType, netlink, socket};

use crate::Result;

/// The address families, by number. A dash is not tried: AF_VSOCK would reach the host's hypervisor.
const FAMILIES: &str = "- UNIX INET AX25 IPX APPLETALK NETROM BRIDGE ATMPVC X25 INET6 ROSE DECnet \
    NETBEUI SECURITY KEY NETLINK PACKET ASH ECONET ATMSVC RDS SNA IRDA PPPOX WANPIPE LLC IB MPLS CAN \
    TIPC BLUETOOTH IUCV RXRPC ISDN PHONET IEEE802154 CAIF ALG NFC - KCM QIPCRTR SMC XDP MCTP";
const NETLINKS: &str = "ROUTE - USERSOCK - SOCK_DIAG NFLOG XFRM SELINUX ISCSI AUDIT FIB_LOOKUP \
    CONNECTOR NETFILTER - - KOBJECT_UEVENT GENERIC - SCSITRANSPORT ECRYPTFS RDMA CRYPTO SMC";
const PROTOCOLS: [(&str, u32, SocketType); 8] = [
    ("TCP", 6, SocketType::STREAM),
    ("UDP", 17, SocketType::DGRAM),
    ("DCCP", 33, SocketType::from_raw(6)),
    ("L2TP", 115, SocketType::DGRAM),
    ("SCTP", 132, SocketType::STREAM),
    ("UDPLITE", 136, SocketType::DGRAM),
    ("SMC", 256, SocketType::STREAM),
    ("MPTCP", 262, SocketType::STREAM),
];
const SOCK_DIAG_BY_FAMILY: u8 = 20;

fn numbered(names: &str) -> impl Iterator<Item = (u8, &str)> {
    (0..).zip(names.split(' ')).filter(|(_, name)| *name != "-")
}

/// A refusal for any other reason comes from the code that serves it.
fn exists(family: AddressFamily, kind: SocketType, protocol: u32) -> bool {
    let protocol = NonZeroU32::new(protocol).map(Protocol::from_raw);
    match socket(family, kind, protocol) {
        Err(Errno::AFNOSUPPORT) => false,
        Err(Errno::PROTONOSUPPORT | Errno::SOCKTNOSUPPORT) => {
            protocol.is_none() && family != AddressFamily::NETLINK
        }
        _ => true,
    }
}

/// Whether the kernel can list such sockets, as `ss` asks it to.
fn can_list(family: u8, protocol: u8) -> Result<bool> {
    let socket = socket(
        AddressFamily::NETLINK,
        SocketType::RAW,
        Some(netlink::SOCK_DIAG),
    )?;
    // A request for a dump, in which all but the first two fields are zero.
    let mut request = vec![72, 0, 0, 0, SOCK_DIAG_BY_FAMILY, 0, 1, 3];
    request.resize(72, 0);
    request[16..18].copy_from_slice(&[family, protocol]);
    write(&socket, &request)?;
    let mut answer = [0; 8192];
    read(&socket, &mut answer)?;
    Ok(answer[16..20] != (-libc::ENOENT).to_ne_bytes())
}

/// Such as `AF_UNIX`, `IPPROTO_SCTP`, `NETLINK_AUDIT` and, for its diagnostics, `AF_UNIX:diag`.
pub fn sockets() -> Result<String> {
    super::become_nobody()?;
    let mut found = Vec::new();
    for (number, name) in numbered(FAMILIES) {
        if exists(AddressFamily::from_raw(number.into()), SocketType::DGRAM, 0) {
            found.push(format!("AF_{name}"));
            found.extend(can_list(number, 0)?.then(|| format!("AF_{name}:diag")));
        }
    }
    for (number, name) in numbered(NETLINKS) {
        let exists = exists(AddressFamily::NETLINK, SocketType::RAW, number.into());
        found.extend(exists.then(|| format!("NETLINK_{name}")));
    }
    let inet = u8::try_from(libc::AF_INET)?;
    for (name, number, kind) in PROTOCOLS {
        let families = [AddressFamily::INET, AddressFamily::INET6];
        if families
            .into_iter()
            .all(|family| exists(family, kind, number))
        {
            found.push(format!("IPPROTO_{name}"));
            if u8::try_from(number).map_or(Ok(false), |number| can_list(inet, number))? {
                found.push(format!("IPPROTO_{name}:diag"));
            }
        }
    }
    found.extend(can_list(inet, 255)?.then(|| "IPPROTO_RAW:diag".into()));
    Ok(found.join(" "))
}
