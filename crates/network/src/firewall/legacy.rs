//! The rules of `iptables-legacy` and `ip6tables-legacy`, read and replaced by socket options.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use nix::errno::Errno;
use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};
use serde::{Deserialize, Serialize};
use squeezy_error::Context;

use super::rules::{Unread, check_extension, text};
use crate::RESOLVER;

// From linux/netfilter_ipv4/ip_tables.h. IPv6 differs only as `Family` says.
const GET_INFO: i32 = 64;
const GET_ENTRIES: i32 = 65;
const SET_REPLACE: i32 = 64;
const NAME_BYTES: usize = 32;
const CHAINS: [&str; 5] = ["PREROUTING", "INPUT", "FORWARD", "OUTPUT", "POSTROUTING"];
const ACCEPT: i32 = -2;
// Where things are in a `struct ipt_getinfo`.
const INFO_VALID_CHAINS: usize = 32;
const INFO_FIRST_RULES: usize = 36;
const INFO_POLICIES: usize = 56;
const INFO_RULES: usize = 76;
const INFO_SIZE: usize = 80;
const INFO_BYTES: usize = 84;
/// Where the rules start in a `struct ipt_get_entries`.
const ENTRIES: usize = 40;
/// Where the destination is in a `struct ipt_entry`.
const RULE_DESTINATION: usize = 4;
/// The size of a `struct xt_counters`, which is the last field of a rule's header.
const COUNTERS: usize = 16;
/// The size of the header of a match or a target, which has its size and then its name.
const EXTENSION: usize = 32;
/// The target that heads a chain of the user's. Its data is the chain's name.
const CHAIN_HEAD: &str = "ERROR";
/// A chain that only Istio's ambient mode has.
const AMBIENT_CHAIN: &str = "ISTIO_PRERT";

struct Family {
    program: &'static str,
    /// The file in `/proc/net` that lists the tables in use.
    list: &'static str,
    domain: AddressFamily,
    level: i32,
    /// Where a rule has the offset of its target, and after that its own size.
    offsets: usize,
    /// The size of a rule's header.
    header: usize,
}

const FAMILIES: [Family; 2] = [
    Family {
        program: "iptables-legacy",
        list: "ip_tables_names",
        domain: AddressFamily::Inet,
        level: libc::SOL_IP,
        offsets: 88,
        header: 112,
    },
    Family {
        program: "ip6tables-legacy",
        list: "ip6_tables_names",
        domain: AddressFamily::Inet6,
        level: libc::SOL_IPV6,
        offsets: 140,
        header: 168,
    },
];

/// One table, in the kernel's own format. That is the same on the host and in the guest.
#[derive(PartialEq, Serialize, Deserialize)]
pub struct Table {
    /// An index in [`FAMILIES`].
    family: usize,
    info: Vec<u8>,
    rules: Vec<u8>,
    /// Names the table and its first chain that has an effect.
    pub place: String,
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> io::Result<[u8; N]> {
    let field = bytes.get(at..).and_then(<[u8]>::first_chunk);
    Ok(*field.ok_or(io::ErrorKind::InvalidData)?)
}

fn word(bytes: &[u8], at: usize) -> io::Result<usize> {
    Ok(u32::from_ne_bytes(field(bytes, at)?) as usize)
}

fn half(bytes: &[u8], at: usize) -> io::Result<usize> {
    Ok(u16::from_ne_bytes(field(bytes, at)?).into())
}

impl Family {
    fn socket(&self) -> io::Result<OwnedFd> {
        Ok(socket(
            self.domain,
            SockType::Datagram,
            SockFlag::SOCK_CLOEXEC,
            None,
        )?)
    }

    /// Calls `getsockopt`, which reads the request from `buffer` and writes the reply over it.
    fn getsockopt(&self, socket: &OwnedFd, option: i32, buffer: &mut [u8]) -> io::Result<()> {
        let mut len = libc::socklen_t::try_from(buffer.len()).map_err(io::Error::other)?;
        let (fd, at) = (socket.as_raw_fd(), buffer.as_mut_ptr().cast());
        // SAFETY: the call writes at most `len` bytes at `at`, and the buffer has that many.
        let result = unsafe { libc::getsockopt(fd, self.level, option, at, &raw mut len) };
        Ok(Errno::result(result).map(drop)?)
    }

    fn info(&self, socket: &OwnedFd, table: &str) -> io::Result<Vec<u8>> {
        let mut info = Vec::from(table);
        info.resize(INFO_BYTES, 0);
        self.getsockopt(socket, GET_INFO, &mut info).map(|()| info)
    }

    fn is_for_resolver(&self, rules: &[u8], at: usize) -> io::Result<bool> {
        let destination = field(rules, at + RULE_DESTINATION)?;
        Ok(self.domain == AddressFamily::Inet && destination == RESOLVER.ip().octets())
    }

    /// The first built-in chain that does more than accept, or serve Docker's resolver. Other chains
    /// run only from built-ins.
    fn active_chain(&self, info: &[u8], rules: &[u8]) -> io::Result<Option<&'static str>> {
        let valid = word(info, INFO_VALID_CHAINS)?;
        for index in (0..CHAINS.len()).filter(|index| valid & (1 << index) != 0) {
            let mut first = word(info, INFO_FIRST_RULES + 4 * index)?;
            while self.is_for_resolver(rules, first)? {
                first += half(rules, first + self.offsets + 2)?;
            }
            let policy = word(info, INFO_POLICIES + 4 * index)?;
            let verdict = i32::from_ne_bytes(field(rules, policy + self.header + EXTENSION)?);
            if first != policy || verdict != ACCEPT {
                return Ok(Some(CHAINS[index]));
            }
        }
        Ok(None)
    }

    fn place(&self, chain: &str, table: &str) -> String {
        format!(
            "the chain {chain:?} of the {} table {table:?}",
            self.program
        )
    }

    /// Clears each rule's counters, and refuses a rule that the guest could not apply faithfully.
    fn prepare(&self, info: &[u8], rules: &mut [u8]) -> Result<(), Unread> {
        let (table, valid) = (text(info), word(info, INFO_VALID_CHAINS)?);
        let (mut at, mut place) = (0, String::new());
        while at < rules.len() {
            for index in (0..CHAINS.len()).filter(|index| valid & (1 << index) != 0) {
                if word(info, INFO_FIRST_RULES + 4 * index)? == at {
                    place = self.place(CHAINS[index], &table);
                }
            }
            if self.is_for_resolver(rules, at)? {
                return Err(Unread::beside_resolver(&place));
            }
            let (mut extension, end) = (at + self.header, at + half(rules, at + self.offsets + 2)?);
            while extension < end {
                match text(&field::<29>(rules, extension + 2)?).as_str() {
                    "" => {}
                    CHAIN_HEAD => {
                        let chain = text(&field::<30>(rules, extension + EXTENSION)?);
                        place = self.place(&chain, &table);
                        if chain == AMBIENT_CHAIN {
                            return Err(Unread::ambient(&place));
                        }
                    }
                    name => check_extension(name, &place)?,
                }
                extension += half(rules, extension)?.max(EXTENSION);
            }
            rules[at + self.header - COUNTERS..][..COUNTERS].fill(0);
            at = end.max(at + self.header);
        }
        Ok(())
    }
}

/// Reads the calling thread's namespace. Tables that have no effect are left out.
pub fn read() -> Result<Vec<Table>, Unread> {
    let mut tables = Vec::new();
    for (index, family) in FAMILIES.iter().enumerate() {
        let names = match std::fs::read_to_string(format!("/proc/thread-self/net/{}", family.list))
        {
            Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
            names => names?,
        };
        for name in names.lines() {
            let socket = family.socket()?;
            let info = family.info(&socket, name)?;
            let mut entries = [&info[..NAME_BYTES], &info[INFO_SIZE..]].concat();
            entries.resize(ENTRIES + word(&info, INFO_SIZE)?, 0);
            family.getsockopt(&socket, GET_ENTRIES, &mut entries)?;
            let mut rules = entries.split_off(ENTRIES);
            if let Some(chain) = family.active_chain(&info, &rules)? {
                family.prepare(&info, &mut rules)?;
                tables.push(Table {
                    family: index,
                    place: family.place(chain, name),
                    info,
                    rules,
                });
            }
        }
    }
    Ok(tables)
}

impl Table {
    /// Replaces the table in the calling thread's namespace.
    pub fn load(&self) -> io::Result<()> {
        self.replace().io_context(&self.place)
    }

    fn replace(&self) -> io::Result<()> {
        let (family, info) = (&FAMILIES[self.family], &self.info);
        let socket = family.socket()?;
        let old = family.info(&socket, &text(info))?;
        let mut old_counters = vec![0_u8; COUNTERS * word(&old, INFO_RULES)?];
        // A `struct ipt_replace`, which has the fields of the info in another order.
        let request = [
            &info[..INFO_FIRST_RULES],
            &info[INFO_RULES..],
            &info[INFO_FIRST_RULES..INFO_RULES],
            &old[INFO_RULES..INFO_SIZE],
            &old_counters.as_mut_ptr().expose_provenance().to_ne_bytes(),
            &self.rules,
        ]
        .concat();
        let len = libc::socklen_t::try_from(request.len()).map_err(io::Error::other)?;
        let (fd, at) = (socket.as_raw_fd(), request.as_ptr().cast());
        // SAFETY: the call reads the request, and writes as many counters as the request has room for.
        let result = unsafe { libc::setsockopt(fd, family.level, SET_REPLACE, at, len) };
        Ok(Errno::result(result).map(drop)?)
    }
}
