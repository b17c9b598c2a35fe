//! Small types and wrappers of system calls that the other crates share, on the host and in the guest.

pub mod cpus;
pub mod erofs;
pub mod inotify;
pub mod mount_table;
pub mod mounts;
pub mod share;
mod size;
pub mod sysctl;

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::panic::resume_unwind;
use std::path::PathBuf;
use std::time::Duration;

pub use size::{ParseSizeError, Size, memory_limit};

/// The path in `/proc` of one of this process's descriptors. It leads to the same file for as long
/// as the descriptor is open.
pub fn fd_path(fd: impl AsFd) -> PathBuf {
    format!("/proc/self/fd/{}", fd.as_fd().as_raw_fd()).into()
}

/// Runs `work` on a new thread, so that `work` can change namespaces without affecting the caller.
pub fn on_a_thread<T: Send>(work: impl FnOnce() -> io::Result<T> + Send) -> io::Result<T> {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().spawn_scoped(scope, work)?;
        thread.join().unwrap_or_else(|panic| resume_unwind(panic))
    })
}

/// Treats an error of this kind as success.
pub fn tolerate(kind: io::ErrorKind, result: io::Result<()>) -> io::Result<()> {
    match result {
        Err(error) if error.kind() == kind => Ok(()),
        result => result,
    }
}

/// How much more Squeezy may write to the disk of this file. A sixth of the disk stays free, since
/// the kubelet evicts pods at 15%.
pub fn disk_room(file: impl AsFd) -> io::Result<Size> {
    let disk = rustix::fs::fstatvfs(file)?;
    let blocks = disk.f_bavail.saturating_sub(disk.f_blocks / 6);
    Ok(Size::new(blocks.saturating_mul(disk.f_frsize)))
}

/// A duration in nanoseconds, as the protocols carry it.
pub fn nanos(time: Duration) -> u64 {
    time.as_nanos().try_into().unwrap_or(u64::MAX)
}

/// A uid that belongs to this process alone: its pid, in a range that neither distributions nor
/// systemd give out.
pub fn private_uid() -> u32 {
    0x7000_0000 + std::process::id()
}
