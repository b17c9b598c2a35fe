//! The host's side of a scratch disk: a sparse file that only the guest ever mounts.
//!
//! The file lies inside the directory that the disk replaces, so containerd and the kubelet count
//! its blocks and remove it.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{FileType, Mode, OFlags, XattrFlags, fsetxattr, lgetxattr};
use rustix::io::Errno;
use squeezy_api::{Export, ExportKind};
use squeezy_error::{Context, Result};
use squeezy_protocol::agent::ScratchDisk;

/// The subdirectory that holds the file in an upper directory. The name shows in a commit's error.
pub const IN_ROOT: &str = "squeezy-scratch-disk-cannot-be-committed";
pub const IN_EMPTY_DIR: &str = ".squeezy-scratch-disk";
const FILE: &str = "ext4";

/// The xattr that marks that subdirectory. No pod can set it, so no pod can have the guest's kernel
/// mount a crafted image. To overlayfs it is an invalid redirect, so a tool that mounts and reads
/// the snapshot fails instead of seeing an empty layer.
const MARK: (&str, &[u8]) = ("trusted.overlay.redirect", b"squeezy/scratch-disk");

/// The file systems on which a write to preallocated space cannot fail with `ENOSPC`. That excludes
/// copy-on-write file systems, such as btrfs and ZFS.
const CAN_RESERVE: [libc::c_long; 3] = [
    libc::EXT4_SUPER_MAGIC,
    libc::XFS_SUPER_MAGIC,
    libc::TMPFS_MAGIC,
];

#[derive(Clone, Debug, PartialEq)]
pub struct Disk {
    file: PathBuf,
    /// The mode, owner and group of the directory that the disk replaces.
    attributes: (u32, u32, u32),
}

fn is_marked(holder: &Path) -> bool {
    let mut value = [0; MARK.1.len()];
    holder.symlink_metadata().is_ok_and(|stat| stat.is_dir())
        && lgetxattr(holder, MARK.0, &mut value[..]).is_ok_and(|len| value[..len] == *MARK.1)
}

/// Whether there are only directories below `dir`, such as the kubelet makes for subPaths.
pub fn has_no_files(dir: &Path) -> bool {
    let is_bare = |entry: io::Result<fs::DirEntry>| {
        entry
            .is_ok_and(|e| e.file_type().is_ok_and(|kind| kind.is_dir()) && has_no_files(&e.path()))
    };
    dir.read_dir().is_ok_and(|mut entries| entries.all(is_bare))
}

impl Disk {
    /// Finds the disk in the subdirectory `name` of `dir`. If there is none, creates a disk,
    /// provided that `is_wanted` agrees and the file system can reserve space.
    pub fn find(dir: &Path, name: &str, is_wanted: impl FnOnce() -> bool) -> Result<Option<Self>> {
        let can_reserve =
            || rustix::fs::statfs(dir).is_ok_and(|fs| CAN_RESERVE.contains(&fs.f_type));
        if !(is_marked(&dir.join(name)) || is_wanted() && can_reserve()) {
            return Ok(None);
        }
        Self::make(dir, name).context(format_args!("make a scratch disk in {dir:?}"))
    }

    /// Creates any missing part of the disk. A guest may have written in `dir`, so no symlink there
    /// is followed and no file opened. The supervisor follows no symlink in the file's path either.
    fn make(dir: &Path, name: &str) -> io::Result<Option<Self>> {
        let (stat, holder) = (dir.metadata()?, dir.canonicalize()?.join(name));
        let unless_there = |made: rustix::io::Result<()>| match made {
            Err(Errno::EXIST) => Ok(()),
            made => made,
        };
        unless_there(rustix::fs::mkdir(&holder, Mode::RWXU))?;
        let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let opened = rustix::fs::open(&holder, flags, Mode::empty())?;
        match fsetxattr(&opened, MARK.0, MARK.1, XattrFlags::empty()) {
            // The directory stays on virtio-fs.
            Err(Errno::NOTSUP) => return fs::remove_dir(holder).map(|()| None),
            marked => marked?,
        }
        let (kind, mode) = (FileType::RegularFile, Mode::RUSR | Mode::WUSR);
        unless_there(rustix::fs::mknodat(&opened, FILE, kind, mode, 0))?;
        let file = holder.join(FILE);
        let attributes = (stat.mode() & 0o7777, stat.uid(), stat.gid());
        Ok(Some(Self { file, attributes }))
    }

    pub fn export(&self) -> Export {
        Export::new(self.file.clone(), ExportKind::Disk)
    }

    /// Describes the disk to the agent. `path` is where the guest sees [`Self::export`].
    pub fn in_guest(&self, path: String) -> ScratchDisk {
        let (mode, uid, gid) = self.attributes;
        ScratchDisk {
            path,
            mode,
            uid,
            gid,
            ..Default::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_symlink_in_the_place_of_its_directory_is_not_followed() {
        let (dir, elsewhere) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        std::os::unix::fs::symlink(elsewhere.path(), dir.path().join(IN_ROOT)).unwrap();
        assert!(Disk::make(dir.path(), IN_ROOT).is_err());
        assert_eq!(elsewhere.path().read_dir().unwrap().count(), 0);
    }
}
