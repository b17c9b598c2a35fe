//! Our BPF programs. They are so short that assembling them here beats needing a compiler.

mod sys;

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use rbpf::ebpf::{INSN_SIZE, Insn, get_insn};

use self::sys::ProgramType;
use crate::Context;

// From linux/bpf.h: a kind of constant, helper functions, offsets in a program's context, and results.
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

fn assemble(source: &str) -> io::Result<Vec<u8>> {
    rbpf::assembler::assemble(source).map_err(io::Error::other)
}

fn load(kind: ProgramType, code: &[u8]) -> io::Result<OwnedFd> {
    sys::load(kind, code).context("load a BPF program")
}

fn classifier(source: &str) -> io::Result<OwnedFd> {
    load(ProgramType::Classifier, &assemble(source)?)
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

/// A channel's program. It puts its tag outside any that a frame has, and sends that up the trunk.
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

/// The trunk's program. It takes a frame's outer tag off, and sends it down that channel.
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
    let map = sys::map_of_socket(listener).context("make a socket map")?;
    let map_fd = map.as_raw_fd();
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
    let load_map = Insn {
        src: PSEUDO_MAP_FD,
        ..get_insn(&code, 0)
    };
    code[..INSN_SIZE].copy_from_slice(&load_map.to_array());
    let program = load(ProgramType::SocketLookup, &code)?;
    sys::attach_lookup(program.as_fd(), namespace).context("attach a socket lookup program")
}
