//! The `sk_lookup` programs that choose a socket for traffic to a namespace's loopback.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use rbpf::ebpf::{INSN_SIZE, Insn, get_insn};
use squeezy_error::Context;

use super::sys::{self, ProgramType};
use super::{SK_RELEASE, assemble, load};
use crate::RESOLVER;

// From linux/bpf.h: a source register's flag, helper functions, context offsets, and a verdict.
const PSEUDO_MAP_FD: u8 = 1;
const MAP_LOOKUP_ELEM: u32 = 1;
const SK_ASSIGN: u32 = 124;
const LOCAL_IP4: u32 = 40;
const LOCAL_PORT: u32 = 60;
const SK_PASS: u32 = 1;

/// Which destinations a socket takes.
#[derive(Clone, Copy)]
pub enum Destination {
    /// The address and port of [`RESOLVER`].
    Resolver,
    /// Every port of every other address in 127/8.
    RestOfLoopback,
}

/// Steers the traffic of `socket`'s protocol for `to` to `socket`, until the result is closed.
pub fn assign(namespace: BorrowedFd, to: Destination, socket: BorrowedFd) -> io::Result<OwnedFd> {
    let map = sys::map_of_socket(socket).io_context("make a socket map")?;
    let (map_fd, port) = (map.as_raw_fd(), RESOLVER.port());
    let resolver = u32::from_ne_bytes(RESOLVER.ip().octets());
    let condition = match to {
        Destination::Resolver => format!(
            "jne r2, {resolver}, @pass
             ldxw r2, [r6+{LOCAL_PORT}]
             jne r2, {port}, @pass"
        ),
        Destination::RestOfLoopback => format!(
            "jeq r2, {resolver}, @pass
             and r2, 0xff
             jne r2, 127, @pass"
        ),
    };
    let mut code = assemble(&format!(
        "lddw r7, {map_fd}
         mov r6, r1
         ldxw r2, [r6+{LOCAL_IP4}]
         {condition}
         stw [r10-4], 0
         mov r1, r7
         mov r2, r10
         add r2, -4
         call {MAP_LOOKUP_ELEM}
         jeq r0, 0, @pass
         mov r7, r0
         mov r1, r6
         mov r2, r7
         mov r3, 0
         call {SK_ASSIGN}
         mov r1, r7
         call {SK_RELEASE}
         pass:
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
    sys::attach(ProgramType::SocketLookup, program.as_fd(), namespace)
        .io_context("attach a socket lookup program")
}
