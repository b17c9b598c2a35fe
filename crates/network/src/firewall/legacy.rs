//! The rules of `iptables-legacy` and `ip6tables-legacy`, read by socket options.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};

use crate::RESOLVER;

// From linux/netfilter_ipv4/ip_tables.h. IPv6 differs only as `Family` says.
const GET_INFO: i32 = 64;
const GET_ENTRIES: i32 = 65;
const NAME_BYTES: usize = 32;
const CHAINS: [&str; 5] = ["PREROUTING", "INPUT", "FORWARD", "OUTPUT", "POSTROUTING"];
const ACCEPT: i32 = -2;
// Where things are in a `struct ipt_getinfo`.
const INFO_VALID_CHAINS: usize = 32;
const INFO_FIRST_RULES: usize = 36;
const INFO_POLICIES: usize = 56;
const INFO_SIZE: usize = 80;
const INFO_BYTES: usize = 84;
/// Where the rules start in a `struct ipt_get_entries`.
const ENTRIES: usize = 40;
// Where things are in a `struct ipt_entry`. The rule's size is the upper half of its word.
const RULE_DESTINATION: usize = 4;
const RULE_SIZE: usize = 88;

struct Family {
    program: &'static str,
    /// The file in `/proc/net` that lists the tables in use.
    list: &'static str,
    domain: AddressFamily,
    level: i32,
    /// Where the verdict is in the rule that stands for a chain's policy.
    verdict: usize,
}

const FAMILIES: [Family; 2] = [
    Family {
        program: "iptables-legacy",
        list: "ip_tables_names",
        domain: AddressFamily::Inet,
        level: libc::SOL_IP,
        verdict: 144,
    },
    Family {
        program: "ip6tables-legacy",
        list: "ip6_tables_names",
        domain: AddressFamily::Inet6,
        level: libc::SOL_IPV6,
        verdict: 200,
    },
];

fn word(bytes: &[u8], at: usize) -> io::Result<u32> {
    let word = bytes.get(at..).and_then(<[u8]>::first_chunk);
    Ok(u32::from_ne_bytes(*word.ok_or(io::ErrorKind::InvalidData)?))
}

/// Skips the IPv4 rules for Docker's resolver from offset `at`. Returns the next rule's offset.
fn skip_resolvers(rules: &[u8], mut at: u32) -> io::Result<u32> {
    let field = |at: u32, offset| word(rules, ENTRIES + at as usize + offset);
    while field(at, RULE_DESTINATION)?.to_ne_bytes() == RESOLVER.ip().octets() {
        at += field(at, RULE_SIZE)? >> 16;
    }
    Ok(at)
}

impl Family {
    /// Calls `getsockopt`, which reads the request from `buffer` and writes the reply over it.
    fn getsockopt(&self, socket: &OwnedFd, option: i32, buffer: &mut [u8]) -> io::Result<()> {
        let mut len = libc::socklen_t::try_from(buffer.len()).map_err(io::Error::other)?;
        let (fd, at) = (socket.as_raw_fd(), buffer.as_mut_ptr().cast());
        // SAFETY: the call writes at most `len` bytes at `at`, and the buffer has that many.
        let result = unsafe { libc::getsockopt(fd, self.level, option, at, &raw mut len) };
        Ok(nix::errno::Errno::result(result).map(drop)?)
    }

    /// The first built-in chain that does more than accept. Other chains run only from built-ins.
    fn active_chain(&self, socket: &OwnedFd, table: &str) -> io::Result<Option<&'static str>> {
        let mut info = Vec::from(table);
        info.resize(INFO_BYTES, 0);
        self.getsockopt(socket, GET_INFO, &mut info)?;
        let mut rules = [&info[..NAME_BYTES], &info[INFO_SIZE..]].concat();
        rules.resize(ENTRIES + word(&info, INFO_SIZE)? as usize, 0);
        self.getsockopt(socket, GET_ENTRIES, &mut rules)?;

        let valid = word(&info, INFO_VALID_CHAINS)?;
        for index in (0..CHAINS.len()).filter(|index| valid & (1 << index) != 0) {
            let mut first = word(&info, INFO_FIRST_RULES + 4 * index)?;
            if self.domain == AddressFamily::Inet {
                first = skip_resolvers(&rules, first)?;
            }
            let policy = word(&info, INFO_POLICIES + 4 * index)?;
            let verdict = word(&rules, ENTRIES + policy as usize + self.verdict)?;
            if first != policy || verdict.cast_signed() != ACCEPT {
                return Ok(Some(CHAINS[index]));
            }
        }
        Ok(None)
    }
}

/// Looks in the calling thread's namespace.
pub fn find_rule() -> io::Result<Option<String>> {
    for family in &FAMILIES {
        let tables = match std::fs::read_to_string(format!("/proc/thread-self/net/{}", family.list))
        {
            Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
            tables => tables?,
        };
        for table in tables.lines() {
            let (kind, flags) = (SockType::Datagram, SockFlag::SOCK_CLOEXEC);
            let socket = socket(family.domain, kind, flags, None)?;
            if let Some(chain) = family.active_chain(&socket, table)? {
                let program = family.program;
                let found = format!("the chain {chain:?} of the {program} table {table:?}");
                return Ok(Some(found));
            }
        }
    }
    Ok(None)
}
