//! Our BPF programs. They are so short that assembling them here beats needing a compiler.

mod assembler;
mod lookup;
mod splice;
mod sys;

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use squeezy_error::Context;

use self::assembler::assemble;
pub use self::lookup::{Destination, assign};
pub use self::splice::Redirect;
use self::sys::ProgramType;

// From linux/bpf.h: helper functions, offsets in a program's context, and a result.
const VLAN_PUSH: u32 = 18;
const VLAN_POP: u32 = 19;
const REDIRECT: u32 = 23;
const SK_RELEASE: u32 = 86;
const SKB_VLAN_PRESENT: u32 = 20;
const SKB_VLAN_TCI: u32 = 24;
const SKB_IFINDEX: u32 = 40;
const SKB_SK: u32 = 168;
const SOCK_STATE: u32 = 72;
const TCP_LISTEN: u32 = 10;
const TC_ACT_SHOT: u32 = 2;

/// A channel's link has its tag as the low bits of its index, so the programs need no table.
pub const FIRST_CHANNEL_INDEX: u32 = 0x1000;
const TAG_MASK: u32 = FIRST_CHANNEL_INDEX - 1;

fn load(kind: ProgramType, code: &[u8]) -> io::Result<OwnedFd> {
    sys::load(kind, code).io_context("load a BPF program")
}

fn classifier(source: &str) -> io::Result<OwnedFd> {
    load(ProgramType::Classifier, &assemble(source)?)
}

/// A channel's program. It pushes the channel's VLAN tag onto a frame, and redirects to the trunk.
pub fn tag(trunk: u32) -> io::Result<OwnedFd> {
    let protocol = 0x8100u16.to_be();
    classifier(&format!(
        "ldxw r3, [r1+{SKB_IFINDEX}]
         and r3, {TAG_MASK}
         mov r2, {protocol}
         call {VLAN_PUSH}
         jne r0, 0, @drop
         mov r1, {trunk}
         mov r2, 0
         call {REDIRECT}
         exit
         drop:
         mov r0, {TC_ACT_SHOT}
         exit"
    ))
}

/// The trunk's program. It pops a frame's outer VLAN tag, and redirects to that tag's channel.
pub fn untag() -> io::Result<OwnedFd> {
    classifier(&format!(
        "ldxw r2, [r1+{SKB_VLAN_PRESENT}]
         jeq r2, 0, @drop
         ldxw r6, [r1+{SKB_VLAN_TCI}]
         and r6, {TAG_MASK}
         or r6, {FIRST_CHANNEL_INDEX}
         call {VLAN_POP}
         jne r0, 0, @drop
         mov r1, r6
         mov r2, 0
         call {REDIRECT}
         exit
         drop:
         mov r0, {TC_ACT_SHOT}
         exit"
    ))
}

/// Drops each packet for a listening socket of a cgroup, until the result is closed. A client
/// repeats its SYN, so its connection only waits.
pub fn hold_connections(cgroup: BorrowedFd) -> io::Result<OwnedFd> {
    let code = assemble(&format!(
        "mov r0, 1
         ldxdw r1, [r1+{SKB_SK}]
         jeq r1, 0, @end
         ldxw r1, [r1+{SOCK_STATE}]
         jne r1, {TCP_LISTEN}, @end
         mov r0, 0
         end:
         exit"
    ))?;
    let program = load(ProgramType::CgroupIngress, &code)?;
    sys::attach(ProgramType::CgroupIngress, program.as_fd(), cgroup)
}
