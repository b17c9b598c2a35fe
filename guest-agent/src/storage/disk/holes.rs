//! Makes the host's file take the space that a disk's files do, which is what the kubelet counts.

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
    least_len: u64,
}

nix::ioctl_readwrite!(fitrim, b'X', 121, TrimRange);

/// Writes a disk out, and punches its free blocks out of the host's file.
///
/// ext4 skips a group if it has trimmed it and has since left all discards to the background. An
/// unmount drops those, so the settling that `is_last` trims every group.
pub fn sync_and_trim(disk: &Disk, is_last: bool) -> io::Result<()> {
    syncfs(&disk.dir)?;
    // To trim the others, ext4 would have to make a bitmap for each.
    for start in ext4::groups_in_use(disk.device.file())? {
        if is_last {
            disk.tune("last_trim_minblks", u32::MAX.into())?;
        }
        let mut range = TrimRange {
            start,
            len: GROUP_BYTES,
            least_len: 0,
        };
        // SAFETY: the call reads and writes only the structure.
        match unsafe { fitrim(disk.dir.as_raw_fd(), &raw mut range) } {
            // The host's file system has no holes.
            Err(Errno::EOPNOTSUPP) => return Ok(()),
            trimmed => trimmed?,
        };
    }
    Ok(())
}

/// Sets whether a block is punched out as soon as it is freed. That is slower, but ext4 may use
/// other blocks next, for which a host that is nearly full needs the room.
pub fn discard_at_once(disk: &Disk, is_on: bool) -> io::Result<()> {
    let flags = FsPickFlags::FSPICK_EMPTY_PATH | FsPickFlags::FSPICK_CLOEXEC;
    let fs = fspick(&disk.dir, "", flags)?;
    fsconfig_set_flag(&fs, if is_on { "discard" } else { "nodiscard" })?;
    Ok(fsconfig_reconfigure(&fs)?)
}
