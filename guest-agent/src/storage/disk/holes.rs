//! Punches a disk's free blocks out of its host file, whose size on disk the kubelet counts.

use std::io;
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use rustix::fs::syncfs;
use rustix::mount::{FsPickFlags, fsconfig_reconfigure, fsconfig_set_flag, fspick};

use super::Disk;
use super::ext4::{self, GROUP_BYTES};

#[repr(C)]
struct TrimRange {
    start: u64,
    len: u64,
    min_len: u64,
}

nix::ioctl_readwrite!(fitrim, b'X', 121, TrimRange);

/// Writes a disk out, and punches its free blocks out of the host's file.
///
/// FITRIM skips groups marked as trimmed, whose later discards are left to the background, and an
/// unmount cancels pending discards. So the final pass (`is_last`) forces a trim of every group.
pub fn sync_and_trim(disk: &Disk, is_last: bool) -> io::Result<()> {
    syncfs(&disk.dir)?;
    // To trim an unused group, ext4 would have to make a bitmap for it.
    for start in ext4::groups_in_use(disk.device.file())? {
        if is_last {
            disk.tune("last_trim_minblks", u32::MAX.into())?;
        }
        let mut range = TrimRange {
            start,
            len: GROUP_BYTES,
            min_len: 0,
        };
        // SAFETY: the call reads and writes only the structure.
        match unsafe { fitrim(disk.dir.as_raw_fd(), &raw mut range) } {
            // The host's file system cannot punch holes.
            Err(Errno::EOPNOTSUPP) => return Ok(()),
            trimmed => trimmed?,
        };
    }
    Ok(())
}

/// Turns the `discard` option on or off. Punching out each block as it is freed is slower, but ext4
/// may allocate other blocks next, and a nearly full host needs the room for them.
pub fn discard_at_once(disk: &Disk, is_on: bool) -> io::Result<()> {
    let flags = FsPickFlags::FSPICK_EMPTY_PATH | FsPickFlags::FSPICK_CLOEXEC;
    let fs = fspick(&disk.dir, "", flags)?;
    fsconfig_set_flag(&fs, if is_on { "discard" } else { "nodiscard" })?;
    Ok(fsconfig_reconfigure(&fs)?)
}
