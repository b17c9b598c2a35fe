//! Our BPF programs. They are so short that assembling them here beats needing a compiler.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use crate::Context;

// From linux/bpf.h.
const MAP_CREATE: u32 = 0;
const MAP_UPDATE_ELEM: u32 = 2;
const PROG_LOAD: u32 = 5;
const LINK_CREATE: u32 = 28;
const MAP_TYPE_SOCKMAP: u32 = 15;
const PROG_TYPE_SCHED_CLS: u32 = 3;
const PROG_TYPE_SK_LOOKUP: u32 = 30;
const ATTACH_SK_LOOKUP: u32 = 36;
const PSEUDO_MAP_FD: u8 = 1;
const MAP_LOOKUP_ELEM: u32 = 1;
const VLAN_PUSH: u32 = 18;
const VLAN_POP: u32 = 19;
const REDIRECT: u32 = 23;
const SK_RELEASE: u32 = 86;
const SK_ASSIGN: u32 = 124;
const SKB_VLAN_PRESENT: u32 = 20;
const SKB_VLAN_TCI: u32 = 24;
const SKB_IFINDEX: u32 = 40;
const LOOKUP_LOCAL_IP4: u32 = 40;
const TC_ACT_SHOT: u32 = 2;
const SK_PASS: u32 = 1;

/// A channel's link has its tag as the low bits of its index, so the programs need no table.
pub const FIRST_CHANNEL_INDEX: u32 = 0x1000;
const TAG_MASK: u32 = FIRST_CHANNEL_INDEX - 1;

/// The start of a `union bpf_attr`, as 64-bit words.
fn pair(low: u32, high: u32) -> u64 {
    u64::from(high) << 32 | u64::from(low)
}

fn number(fd: impl AsFd) -> u32 {
    fd.as_fd().as_raw_fd().unsigned_abs()
}

fn address<T: ?Sized>(value: &T) -> u64 {
    std::ptr::from_ref(value).expose_provenance() as u64
}

fn bpf(command: u32, attr: &[u64]) -> io::Result<i32> {
    // SAFETY: none of our commands writes to our memory, and the kernel checks what it reads.
    let result = unsafe { libc::syscall(libc::SYS_bpf, command, attr.as_ptr(), size_of_val(attr)) };
    i32::try_from(nix::errno::Errno::result(result)?).map_err(io::Error::other)
}

fn create(command: u32, attr: &[u64]) -> io::Result<OwnedFd> {
    // SAFETY: this is used only for commands that return a new descriptor.
    bpf(command, attr).map(|fd| unsafe { OwnedFd::from_raw_fd(fd) })
}

fn assemble(source: &str) -> io::Result<Vec<u8>> {
    rbpf::assembler::assemble(source).map_err(io::Error::other)
}

fn load(kind: u32, attach: u32, code: &[u8]) -> io::Result<OwnedFd> {
    let count = u32::try_from(code.len() / 8).map_err(io::Error::other)?;
    let mut attr = [0; 9];
    attr[..3].copy_from_slice(&[pair(kind, count), address(code), address(c"Apache-2.0")]);
    attr[8] = pair(0, attach);
    create(PROG_LOAD, &attr).context("load a BPF program")
}

fn classifier(source: &str) -> io::Result<OwnedFd> {
    load(PROG_TYPE_SCHED_CLS, 0, &assemble(source)?)
}

/// Sends each frame out of the link `to`.
pub fn redirect(to: u32) -> io::Result<OwnedFd> {
    classifier(&format!(
        "mov r1, {to}
         mov r2, 0
         call {REDIRECT}
         exit"
    ))
}

/// For a channel's link: puts its tag outside any that the frame has, and sends it up the trunk.
pub fn tag(trunk: u32) -> io::Result<OwnedFd> {
    let protocol = 0x8100u16.to_be();
    classifier(&format!(
        "ldxw r3, [r1+{SKB_IFINDEX}]
         and r3, {TAG_MASK}
         mov r2, {protocol}
         call {VLAN_PUSH}
         jne r0, 0, +4
         mov r1, {trunk}
         mov r2, 0
         call {REDIRECT}
         exit
         mov r0, {TC_ACT_SHOT}
         exit"
    ))
}

/// For the trunk: takes the outer tag off, and sends the frame down that channel.
pub fn untag() -> io::Result<OwnedFd> {
    classifier(&format!(
        "ldxw r2, [r1+{SKB_VLAN_PRESENT}]
         jeq r2, 0, +9
         ldxw r6, [r1+{SKB_VLAN_TCI}]
         and r6, {TAG_MASK}
         or r6, {FIRST_CHANNEL_INDEX}
         call {VLAN_POP}
         jne r0, 0, +4
         mov r1, r6
         mov r2, 0
         call {REDIRECT}
         exit
         mov r0, {TC_ACT_SHOT}
         exit"
    ))
}

/// Gives `listener` every connection to 127/8 in `namespace`, for as long as the result is open.
pub fn assign_loopback(namespace: BorrowedFd, listener: BorrowedFd) -> io::Result<OwnedFd> {
    let map = create(MAP_CREATE, &[pair(MAP_TYPE_SOCKMAP, 4), pair(8, 1)]);
    let map = map.context("make a socket map")?;
    let (map_fd, key, value) = (number(&map), 0u32, u64::from(number(listener)));
    let update = [pair(map_fd, 0), address(&key), address(&value), 0];
    bpf(MAP_UPDATE_ELEM, &update).context("fill the socket map")?;

    let mut code = assemble(&format!(
        "lddw r7, {map_fd}
         mov r6, r1
         ldxw r2, [r6+{LOOKUP_LOCAL_IP4}]
         and r2, 0xff
         jne r2, 127, +13
         stw [r10-4], 0
         mov r1, r7
         mov r2, r10
         add r2, -4
         call {MAP_LOOKUP_ELEM}
         jeq r0, 0, +7
         mov r7, r0
         mov r1, r6
         mov r2, r7
         mov r3, 0
         call {SK_ASSIGN}
         mov r1, r7
         call {SK_RELEASE}
         mov r0, {SK_PASS}
         exit"
    ))?;
    // The first instruction's source register says that its constant is a map.
    code[1] |= PSEUDO_MAP_FD << 4;
    let program = load(PROG_TYPE_SK_LOOKUP, ATTACH_SK_LOOKUP, &code)?;
    let link = [
        pair(number(&program), number(namespace)),
        pair(ATTACH_SK_LOOKUP, 0),
    ];
    create(LINK_CREATE, &link).context("attach a socket lookup program")
}
