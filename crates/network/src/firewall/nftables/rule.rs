//! Turns a rule as nftables lists it into a rule that another kernel can add.

use super::attributes::Attributes;
use crate::RESOLVER;
use crate::firewall::rules::{Unread, check_extension};

// From linux/netfilter/nf_tables.h: the attributes of a rule, and of each of its expressions.
const TABLE: u16 = 1;
pub const CHAIN: u16 = 2;
const EXPRESSIONS: u16 = 4;
const COMPAT: u16 = 5;
const COMMENT: u16 = 7;
const NAME: u16 = 1;
const DATA: u16 = 2;
const EXTHDR_SOURCE: u16 = 7;
/// The header of an attribute that holds a constant of four bytes.
const CONSTANT: [u8; 4] = [8, 0, 1, 0];

/// The expressions that go by the packet, its connection and its socket alone.
const PORTABLE: &str = "bitwise byteorder cmp counter ct exthdr fib hash immediate limit lookup \
    masq meta nat notrack numgen payload range redir reject rt socket tproxy";
// The keys of `meta` and `socket` for the transport protocol, and for the host's labels and cgroups.
const META_L4PROTO: u32 = 16;
const META_OF_HOST: [u32; 2] = [14, 23];
const SOCKET_CGROUP: u32 = 3;

/// Whether a rule has the address of Docker's resolver.
pub fn is_for_resolver(rule: &Attributes) -> bool {
    let address = [CONSTANT, RESOLVER.ip().octets()].concat();
    let mut windows = rule.get(EXPRESSIONS).windows(address.len());
    windows.any(|bytes| bytes == address)
}

fn check(name: &str, data: &Attributes, place: &str) -> Result<(), Unread> {
    let is_portable = match name {
        "match" | "target" => return check_extension(&data.text(1), place),
        "meta" => data
            .number(2)
            .is_some_and(|key| !META_OF_HOST.contains(&key)),
        "socket" => data.number(1) != Some(SOCKET_CGROUP),
        _ => PORTABLE.split_whitespace().any(|it| it == name),
    };
    let refusal = || Unread::of_host(&format!("the expression {name:?}"), place);
    is_portable.then_some(()).ok_or_else(refusal)
}

/// The attribute in which `iptables-nft` tells extensions of the rule's `-p`. The kernel does not
/// list it, so it comes from the expressions that compare the protocol.
fn compat(family: u8, expressions: &[(String, Attributes)]) -> Option<Attributes> {
    let in_header = if i32::from(family) == libc::NFPROTO_IPV4 {
        9
    } else {
        6
    };
    expressions
        .array_windows()
        .find_map(|[(load, what), (then, cmp)]| {
            let is_protocol = match load.as_str() {
                "meta" => what.number(2) == Some(META_L4PROTO),
                // The base, which is the network header, the offset and the length.
                "payload" => [2, 3, 4].map(|it| what.number(it)) == [1, in_header, 1].map(Some),
                _ => false,
            };
            let value = cmp
                .nested(3)
                .ok()
                .filter(|_| is_protocol && then == "cmp")?;
            let protocol = u32::from(*value.get(1).first()?);
            let inverted = if cmp.number(2) == Some(0) { 0_u32 } else { 2 };
            let compat = Attributes::default().with(1, protocol.to_be_bytes());
            Some(compat.with(2, inverted.to_be_bytes()))
        })
}

/// The attributes that add a listed rule, with its counters at zero.
pub fn to_add(family: u8, listed: &Attributes, place: &str) -> Result<Attributes, Unread> {
    let (mut list, mut expressions) = (listed.nested(EXPRESSIONS)?, Vec::new());
    for (_, bytes) in &mut list.0 {
        let expression = Attributes::parse(bytes)?;
        let (name, data) = (expression.text(NAME), expression.nested(DATA)?);
        check(&name, &data, place)?;
        if name == "counter" {
            *bytes = expression.only(&[NAME]).encode();
        }
        // The kernel lists flags for a change to a TCP option, and refuses them.
        if name == "exthdr" && !data.get(EXTHDR_SOURCE).is_empty() {
            let change = data.only(&[2, 3, 4, 6, EXTHDR_SOURCE]).encode();
            *bytes = expression.only(&[NAME]).with(DATA, change).encode();
        }
        expressions.push((name, data));
    }
    let rule = (listed.only(&[TABLE, CHAIN, COMMENT])).with(EXPRESSIONS, list.encode());
    Ok(match compat(family, &expressions) {
        Some(compat) => rule.with(COMPAT, compat.encode()),
        None => rule,
    })
}
