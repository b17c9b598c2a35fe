//! The `bpf` system call. Each struct is the part of linux/bpf.h's `union bpf_attr` for one command,
//! up to the last field that we set. None has padding, which the kernel would require to be zero.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use rbpf::ebpf::INSN_SIZE;

const MAP_TYPE_SOCKMAP: u32 = 15;
const ATTACH_CGROUP_INGRESS: u32 = 0;
const ATTACH_SK_LOOKUP: u32 = 36;

/// Where a program runs.
#[derive(Clone, Copy)]
#[repr(u32)]
pub enum ProgramType {
    /// On each frame of a link, under tc.
    Classifier = 3,
    /// On each packet for a socket of a cgroup.
    CgroupIngress = 8,
    /// When a namespace looks for the socket that a new connection is for.
    SocketLookup = 30,
}

impl ProgramType {
    fn attach_type(self) -> u32 {
        match self {
            Self::Classifier => 0,
            Self::CgroupIngress => ATTACH_CGROUP_INGRESS,
            Self::SocketLookup => ATTACH_SK_LOOKUP,
        }
    }
}

/// The attributes of a command, whose number is `COMMAND`.
trait Attributes: Sized {
    const COMMAND: u32;

    fn call(&self) -> io::Result<i32> {
        let (attributes, size) = (std::ptr::from_ref(self), size_of::<Self>());
        // SAFETY: none of our commands writes to our memory, and the kernel checks what it reads.
        let result = unsafe { libc::syscall(libc::SYS_bpf, Self::COMMAND, attributes, size) };
        i32::try_from(nix::errno::Errno::result(result)?).map_err(io::Error::other)
    }
}

/// Makes a call that returns a new descriptor.
fn create(attributes: &impl Attributes) -> io::Result<OwnedFd> {
    // SAFETY: the kernel has just made the descriptor, and nothing else owns it.
    (attributes.call()).map(|fd| unsafe { OwnedFd::from_raw_fd(fd) })
}

#[repr(C)]
struct MapCreate {
    map_type: u32,
    key_size: u32,
    value_size: u32,
    max_entries: u32,
}

impl Attributes for MapCreate {
    const COMMAND: u32 = 0;
}

#[repr(C)]
struct MapUpdate<'a> {
    map_fd: BorrowedFd<'a>,
    reserved: u32,
    key: &'a u32,
    value: &'a u64,
}

impl Attributes for MapUpdate<'_> {
    const COMMAND: u32 = 2;
}

#[repr(C)]
struct ProgramLoad {
    prog_type: ProgramType,
    insn_cnt: u32,
    insns: *const u8,
    license: *const libc::c_char,
    log_level: u32,
    log_size: u32,
    log_buf: u64,
    kern_version: u32,
    prog_flags: u32,
    prog_name: [u8; 16],
    prog_ifindex: u32,
    expected_attach_type: u32,
}

impl Attributes for ProgramLoad {
    const COMMAND: u32 = 5;
}

#[repr(C)]
struct LinkCreate<'a> {
    prog_fd: BorrowedFd<'a>,
    target_fd: BorrowedFd<'a>,
    attach_type: u32,
}

impl Attributes for LinkCreate<'_> {
    const COMMAND: u32 = 28;
}

pub fn load(kind: ProgramType, code: &[u8]) -> io::Result<OwnedFd> {
    create(&ProgramLoad {
        prog_type: kind,
        insn_cnt: u32::try_from(code.len() / INSN_SIZE).map_err(io::Error::other)?,
        insns: code.as_ptr(),
        license: c"Apache-2.0".as_ptr(),
        log_level: 0,
        log_size: 0,
        log_buf: 0,
        kern_version: 0,
        prog_flags: 0,
        prog_name: [0; 16],
        prog_ifindex: 0,
        expected_attach_type: kind.attach_type(),
    })
}

/// Makes a map whose one entry, with the key 0, is this socket.
pub fn map_of_socket(socket: BorrowedFd) -> io::Result<OwnedFd> {
    let map = create(&MapCreate {
        map_type: MAP_TYPE_SOCKMAP,
        key_size: u32::BITS / 8,
        value_size: u64::BITS / 8,
        max_entries: 1,
    })?;
    let update = MapUpdate {
        map_fd: map.as_fd(),
        reserved: 0,
        key: &0,
        value: &socket.as_raw_fd().unsigned_abs().into(),
    };
    update.call()?;
    Ok(map)
}

/// Attaches a program to a namespace or a cgroup, for as long as the result is open.
pub fn attach(kind: ProgramType, program: BorrowedFd, to: BorrowedFd) -> io::Result<OwnedFd> {
    create(&LinkCreate {
        prog_fd: program,
        target_fd: to,
        attach_type: kind.attach_type(),
    })
}
