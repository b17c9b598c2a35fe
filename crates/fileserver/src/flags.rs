//! The ioctls behind `lsattr` and `chattr`. No other ioctl reaches the host.

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use libc::{FS_IOC_GETFLAGS, FS_IOC_GETVERSION, FS_IOC_SETFLAGS, Ioctl};
use rustix::io::Errno;

/// The size of `struct fsxattr`, which is the largest argument.
pub const SIZE: usize = 28;
const FS_IOC_FSGETXATTR: Ioctl = nix::request_code_read!(b'X', 31, SIZE);
const FS_IOC_FSSETXATTR: Ioctl = nix::request_code_write!(b'X', 32, SIZE);

pub const READING: [Ioctl; 3] = [FS_IOC_GETFLAGS, FS_IOC_FSGETXATTR, FS_IOC_GETVERSION];
pub const WRITING: [Ioctl; 2] = [FS_IOC_SETFLAGS, FS_IOC_FSSETXATTR];

pub fn call(file: impl AsFd, command: Ioctl, argument: &mut [u8; SIZE]) -> rustix::io::Result<()> {
    if !READING.contains(&command) && !WRITING.contains(&command) {
        return Err(Errno::NOTTY);
    }
    // SAFETY: each of those commands reads or writes at most `SIZE` bytes.
    match unsafe { libc::ioctl(file.as_fd().as_raw_fd(), command, argument.as_mut_ptr()) } {
        0.. => Ok(()),
        _ => Err(Errno::from_io_error(&io::Error::last_os_error()).unwrap_or(Errno::IO)),
    }
}
