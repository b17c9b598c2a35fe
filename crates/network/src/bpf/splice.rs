//! The programs at the two ends of a [`crate::Splice`].

use std::io;
use std::os::fd::OwnedFd;

use super::{REDIRECT, SK_RELEASE, classifier};
use crate::RESOLVER;

// From linux/bpf.h: helper functions, an offset in a program's context, an argument and a result.
const SKB_STORE_BYTES: u32 = 9;
const CLONE_REDIRECT: u32 = 13;
const SKB_LOAD_BYTES: u32 = 26;
const SK_LOOKUP_TCP: u32 = 84;
const SK_LOOKUP_UDP: u32 = 85;
const SKB_PROTOCOL: u32 = 16;
const CURRENT_NETNS: i32 = -1;
const TC_ACT_OK: u32 = 0;

// Ethernet's header and types, and a type of ICMPv6.
const ETHERNET_BYTES: u32 = 14;
const ARP: u16 = 0x0806;
const IPV4: u16 = 0x0800;
const IPV6: u16 = 0x86dd;
const NEIGHBOUR_ADVERTISEMENT: u32 = 136;

/// Where on its stack a program copies a packet's headers.
const HEADERS: i32 = -48;

/// A tc program that redirects each frame to another link, with these extra steps.
pub struct Redirect {
    /// The MAC address to write as each frame's source and destination.
    pub address: Option<[u8; 6]>,
    /// Whether the answers to DNS queries that this namespace has sent stay in it.
    pub keeps_answers: bool,
}

/// Code that copies an IP header of `length` bytes and the two ports to the stack. For a packet
/// from a DNS server, it jumps to `find`, with the protocol in r8 and a socket lookup's arguments.
fn read_packet(length: i32, protocol_at: i32, addresses_at: i32, otherwise: &str) -> String {
    let (with_ports, port) = (length + 4, RESOLVER.port().to_be());
    let [protocol, addresses, source_port] =
        [protocol_at, addresses_at, length].map(|at| HEADERS + at);
    let tuple_bytes = with_ports - addresses_at;
    format!(
        "mov r1, r6
         mov r2, {ETHERNET_BYTES}
         mov r3, r10
         add r3, {HEADERS}
         mov r4, {with_ports}
         call {SKB_LOAD_BYTES}
         jne r0, 0, @on
         ldxb r8, [r10{protocol}]
         ldxh r7, [r10{source_port}]
         jne r7, {port}, @{otherwise}
         mov r2, r10
         add r2, {addresses}
         mov r3, {tuple_bytes}
         ja @find"
    )
}

/// Code that keeps a packet from a DNS server if a socket in this namespace matches. The namespace
/// must resolve its gateway too, so ARP and neighbour advertisements go to both host and guest.
fn keep_answers(to: u32) -> String {
    let [arp, ipv4, ipv6] = [ARP, IPV4, IPV6].map(u16::to_be);
    let (tcp, udp, icmp) = (libc::IPPROTO_TCP, libc::IPPROTO_UDP, libc::IPPROTO_ICMPV6);
    let (read_ipv4, read_ipv6) = (read_packet(20, 9, 12, "on"), read_packet(40, 6, 8, "icmp"));
    format!(
        "ldxw r7, [r6+{SKB_PROTOCOL}]
         jeq r7, {arp}, @both
         jeq r7, {ipv6}, @ipv6
         jne r7, {ipv4}, @on
         {read_ipv4}
         ipv6:
         {read_ipv6}
         find:
         mov r1, r6
         mov r4, {CURRENT_NETNS}
         mov r5, 0
         jeq r8, {udp}, @udp
         jne r8, {tcp}, @on
         call {SK_LOOKUP_TCP}
         ja @found
         udp:
         call {SK_LOOKUP_UDP}
         found:
         jeq r0, 0, @on
         mov r1, r0
         call {SK_RELEASE}
         ja @keep
         icmp:
         jne r8, {icmp}, @on
         and r7, 0xff
         jne r7, {NEIGHBOUR_ADVERTISEMENT}, @on
         both:
         mov r1, r6
         mov r2, {to}
         mov r3, 0
         call {CLONE_REDIRECT}
         keep:
         mov r0, {TC_ACT_OK}
         exit"
    )
}

fn set_addresses(address: [u8; 6]) -> String {
    let bytes = (-12..).zip([address, address].concat());
    let stores = Vec::from_iter(bytes.map(|(at, byte)| format!("stb [r10{at}], {byte}")));
    let stores = stores.join("\n");
    format!(
        "{stores}
         mov r1, r6
         mov r2, 0
         mov r3, r10
         add r3, -12
         mov r4, 12
         mov r5, 0
         call {SKB_STORE_BYTES}"
    )
}

impl Redirect {
    /// A program that sends each frame out of the link `to`.
    pub fn to(self, to: u32) -> io::Result<OwnedFd> {
        let keep = self.keeps_answers.then(|| keep_answers(to));
        let [keep, set] = [keep, self.address.map(set_addresses)].map(Option::unwrap_or_default);
        classifier(&format!(
            "mov r6, r1
             {keep}
             on:
             {set}
             mov r1, {to}
             mov r2, 0
             call {REDIRECT}
             exit"
        ))
    }
}
