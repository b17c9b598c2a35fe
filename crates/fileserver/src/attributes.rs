//! Reads and changes a file's attributes.

use std::ffi::CStr;
use std::io;
use std::os::fd::AsFd;
use std::time::{Duration, SystemTime};

use rustix::fs::{
    AtFlags, CWD, FileType, Gid, Mode, OFlags, Statx, StatxFlags, StatxTimestamp, Timespec,
    Timestamps, UTIME_NOW, UTIME_OMIT, Uid,
};
use rustix::io::Errno;
use virtiofsd::fuse::{Attr, SetattrIn, SetattrValid as Valid};
use virtiofsd::soft_idmap::Id;

use crate::caller::{or_as_member, or_as_requester};
use crate::export::{OPath, path_of, reopen};

/// `FUSE_ATTR_PLAIN`, from our kernel patches: the file has none of the extended attributes that
/// the guest's kernel reads, so the guest need not ask for them.
const ATTR_PLAIN: u32 = 1 << 16;
/// `FUSE_ATTR_IN_MEMORY`, from our patches: the guest charges the file's writers for its pages.
const ATTR_IN_MEMORY: u32 = 1 << 18;

/// The device and inode numbers that identify a file on the host.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Identity {
    pub device: u32,
    pub inode: u64,
}

/// The size and the times of a file, which change when its content does.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Version {
    size: u64,
    modified: (i64, u32),
    changed: (i64, u32),
}

fn time(stamp: StatxTimestamp) -> (i64, u32) {
    (stamp.tv_sec, stamp.tv_nsec)
}

/// Packs a device's number as FUSE does.
fn device(major: u32, minor: u32) -> u32 {
    (minor & 0xff) | (major << 8) | ((minor & !0xff) << 12)
}

pub fn is_acl(name: &[u8]) -> bool {
    name.starts_with(b"system.posix_acl_")
}

/// Whether a file has no ACL, no file capabilities and no `trusted.*` attribute of overlayfs.
fn is_plain(opath: &OPath) -> bool {
    let mut names = [0; 1024];
    match rustix::fs::listxattr(path_of(opath), &mut names[..]) {
        Ok(len) => !names[..len].split(|byte| *byte == 0).any(|name| {
            is_acl(name) || name == b"security.capability" || name.starts_with(b"trusted.")
        }),
        Err(error) => error == Errno::NOTSUP,
    }
}

/// A file's attributes on the host.
pub struct Status(Statx);

impl Status {
    pub fn of(fd: impl AsFd) -> io::Result<Self> {
        Self::at(fd, c"")
    }

    pub fn at(dir: impl AsFd, name: &CStr) -> io::Result<Self> {
        let flags = AtFlags::EMPTY_PATH | AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT;
        let wanted = StatxFlags::BASIC_STATS | StatxFlags::BTIME | StatxFlags::MNT_ID;
        let stat = || rustix::fs::statx(&dir, name, flags, wanted);
        Ok(Self(or_as_requester(&dir, stat)?))
    }

    pub fn identity(&self) -> Identity {
        Identity {
            device: device(self.0.stx_dev_major, self.0.stx_dev_minor),
            inode: self.0.stx_ino,
        }
    }

    /// The id of the mount through which the file was reached.
    pub fn mount(&self) -> u64 {
        self.0.stx_mnt_id
    }

    pub fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.0.stx_mode.into())
    }

    pub fn mode(&self) -> Mode {
        Mode::from_raw_mode(self.0.stx_mode.into())
    }

    pub fn birth_time(&self) -> Option<(i64, u32)> {
        (self.0.stx_mask & StatxFlags::BTIME.bits() != 0).then(|| time(self.0.stx_btime))
    }

    /// The file's version, or `None` if its ctime is so recent that another write could share it.
    pub fn version(&self, now: SystemTime) -> Option<Version> {
        let changed = time(self.0.stx_ctime);
        // Timestamps have the granularity of a timer tick, or of one or two whole seconds.
        let step = Duration::from_millis(if changed.1 == 0 { 2000 } else { 20 });
        let since_epoch = Duration::new(changed.0.try_into().ok()?, changed.1);
        (now > SystemTime::UNIX_EPOCH.checked_add(since_epoch + step)?).then_some(Version {
            size: self.0.stx_size,
            modified: time(self.0.stx_mtime),
            changed,
        })
    }

    /// The FUSE attributes of the file, which `opath` refers to.
    pub fn for_guest(&self, opath: &OPath) -> Attr {
        let stat = &self.0;
        let flag = |is_set, flag| if is_set { flag } else { 0 };
        Attr {
            ino: stat.stx_ino,
            size: stat.stx_size,
            blocks: stat.stx_blocks,
            atime: stat.stx_atime.tv_sec.cast_unsigned(),
            mtime: stat.stx_mtime.tv_sec.cast_unsigned(),
            ctime: stat.stx_ctime.tv_sec.cast_unsigned(),
            atimensec: stat.stx_atime.tv_nsec,
            mtimensec: stat.stx_mtime.tv_nsec,
            ctimensec: stat.stx_ctime.tv_nsec,
            mode: stat.stx_mode.into(),
            nlink: stat.stx_nlink,
            uid: stat.stx_uid.into(),
            gid: stat.stx_gid.into(),
            rdev: device(stat.stx_rdev_major, stat.stx_rdev_minor),
            blksize: stat.stx_blksize,
            flags: flag(is_plain(opath), ATTR_PLAIN)
                | flag(opath.export.is_in_memory, ATTR_IN_MEMORY),
        }
    }
}

pub fn set_mode(opath: &OPath, mode: Mode) -> io::Result<()> {
    let set = || rustix::fs::chmodat(CWD, path_of(opath), mode, AtFlags::empty());
    Ok(or_as_requester(opath, set)?)
}

pub fn truncate(file: impl AsFd, size: u64) -> io::Result<()> {
    let truncate = || rustix::fs::ftruncate(&file, size);
    Ok(or_as_requester(&file, truncate)?)
}

pub fn set_size(opath: &OPath, size: u64) -> io::Result<()> {
    match Status::of(opath)?.kind() {
        FileType::RegularFile => truncate(reopen(opath, OFlags::WRONLY)?, size),
        _ => Err(Errno::INVAL.into()),
    }
}

/// Sets the owner, the mode and the times, each only if `valid` has its flag.
pub fn set_metadata(opath: &OPath, new: &SetattrIn, valid: Valid) -> io::Result<()> {
    if valid.intersects(Valid::UID | Valid::GID) {
        let id = |flag, id: u32| (valid.contains(flag) && id != u32::MAX).then_some(id);
        let uid = id(Valid::UID, new.uid.into_inner()).map(Uid::from_raw);
        let gid = id(Valid::GID, new.gid.into_inner()).map(Gid::from_raw);
        let set = || rustix::fs::chownat(opath, c"", uid, gid, AtFlags::EMPTY_PATH);
        match gid {
            Some(gid) => or_as_member(|| Ok(gid.as_raw()), set),
            None => or_as_requester(opath, set),
        }?;
    }
    if valid.contains(Valid::MODE) {
        set_mode(opath, Mode::from_raw_mode(new.mode))?;
    }
    if valid.intersects(Valid::ATIME | Valid::MTIME) {
        let time = |given, now, seconds: u64, nanoseconds: u32| Timespec {
            tv_sec: seconds.cast_signed(),
            tv_nsec: match (valid.contains(now), valid.contains(given)) {
                (true, _) => UTIME_NOW,
                (_, true) => nanoseconds.into(),
                _ => UTIME_OMIT,
            },
        };
        let times = Timestamps {
            last_access: time(Valid::ATIME, Valid::ATIME_NOW, new.atime, new.atimensec),
            last_modification: time(Valid::MTIME, Valid::MTIME_NOW, new.mtime, new.mtimensec),
        };
        let set = || rustix::fs::utimensat(CWD, path_of(opath), &times, AtFlags::empty());
        or_as_requester(opath, set)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_is_trusted_only_once_the_clock_has_moved_on() {
        let file = tempfile::tempfile().unwrap();
        let status = Status::of(&file).unwrap();
        let changed = file.metadata().unwrap().modified().unwrap();
        assert_eq!(status.version(changed + Duration::from_millis(5)), None);
        let later = changed + Duration::from_secs(3);
        assert!(status.version(later).is_some());
        file.set_len(1).unwrap();
        assert_ne!(
            Status::of(&file).unwrap().version(later),
            status.version(later)
        );
    }
}
