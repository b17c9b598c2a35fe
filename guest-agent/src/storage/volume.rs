//! Puts a volume together from the exports of the host's mounts below it.
//!
//! Each container gets its own mounts, so that one container can follow the host's mounts while
//! another keeps the mounts that it started with.

use std::ffi::OsStr;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::fs::{FileType, Mode, OFlags, ResolveFlags, openat2};
use rustix::io::Errno;
use rustix::mount::{
    MountAttrFlags, MountFlags, MountPropagationFlags, MoveMountFlags, mount_change, mount_remount,
    move_mount,
};
use squeezy_error::{Context, Result};
use squeezy_logging::{log_failure, root};
use squeezy_protocol::agent::Submount;
use squeezy_util::fd_path;
use squeezy_util::mounts::{Change, new_mount, set_attributes};

use super::shares;

fn is_dir(fd: &OwnedFd) -> rustix::io::Result<bool> {
    Ok(FileType::from_raw_mode(rustix::fs::fstat(fd)?.st_mode).is_dir())
}

/// Mounts a submount below `top`, unless the host has removed the mount point meanwhile. The pod
/// can write there, so no symlink is followed.
pub fn mount_below(top: &str, submount: &Submount) -> Result<Option<OwnedFd>> {
    let path = Path::new(".").join(OsStr::from_bytes(&submount.path));
    let doing = format!("mount what the host has at {path:?}");
    let flags = OFlags::PATH | OFlags::CLOEXEC;
    let top = rustix::fs::open(top, flags, Mode::empty()).context(&doing)?;
    let within = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS;
    let target = match openat2(top, path, flags, Mode::empty(), within) {
        Err(Errno::NOENT) => return Ok(None),
        target => target.context(&doing)?,
    };

    let mount = match &submount.source {
        Some(source) => {
            // The host has made the export read-only. This lets the container see that it is.
            if submount.read_only {
                shares::automount(source)?;
                mount_remount(source, MountFlags::BIND | MountFlags::RDONLY, "").context(&doing)?;
            }
            let mount = shares::copy(source)?;
            set_attributes(&mount, Change::Set(submount.restrictions)).context(&doing)?;
            mount
        }
        // Cover the mount point, so that the container does not see what the host's mount hides.
        None if is_dir(&target).context(&doing)? => {
            new_mount("tmpfs", [], MountAttrFlags::MOUNT_ATTR_RDONLY).context(&doing)?
        }
        None => shares::copy("/dev/null")?,
    };
    let flags = MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH | MoveMountFlags::MOVE_MOUNT_T_EMPTY_PATH;
    match move_mount(&mount, "", target, "", flags) {
        Err(Errno::NOENT) => Ok(None),
        moved => moved.context(&doing).map(|()| Some(mount)),
    }
}

/// A volume's mount in the bundle, for the container to bind. Dropping it unmounts it there.
pub struct Staged {
    pub path: String,
    submounts: Vec<(Submount, OwnedFd)>,
}

impl Staged {
    /// Makes a mount point, and attaches a mount there.
    pub fn attach(mount: &OwnedFd, path: String) -> Result<Self> {
        crate::sys::attach(mount, path.as_ref())?;
        let submounts = Vec::new();
        Ok(Self { path, submounts })
    }

    /// Makes the mount shared, so that later changes to its submounts propagate to the container.
    pub fn share(&self) -> Result<()> {
        mount_change(&self.path, MountPropagationFlags::SHARED).context("share a volume's mount")
    }

    /// Unmounts a copy of a volume. The original, which may be its peer, keeps its submounts.
    pub fn drop_copy(self) -> Result<()> {
        let private = MountPropagationFlags::PRIVATE | MountPropagationFlags::REC;
        mount_change(&self.path, private).context("unshare a volume's mount")
    }

    /// Unmounts and mounts until the submounts are `wanted`. One failure does not stop the others.
    pub fn set_submounts(&mut self, wanted: &[Submount]) -> Result<()> {
        let gone = (self.submounts).extract_if(.., |(submount, _)| !wanted.contains(submount));
        let mut outcome = Ok(());
        for (_, mount) in Vec::from_iter(gone).iter().rev() {
            outcome = outcome.and(shares::detach(&fd_path(mount).to_string_lossy()));
        }
        for submount in wanted {
            if !self.submounts.iter().any(|(have, _)| have == submount) {
                match mount_below(&self.path, submount) {
                    Ok(Some(mount)) => self.submounts.push((submount.clone(), mount)),
                    Ok(None) => {}
                    Err(error) => outcome = outcome.and(Err(error)),
                }
            }
        }
        outcome
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        // Submounts go with the volume, but one on the volume's root would be unmounted instead.
        let mut submounts = self.submounts.iter();
        if submounts.any(|(submount, _)| submount.path.is_empty()) {
            log_failure(&root(), self.set_submounts(&[]));
        }
        log_failure(&root(), shares::detach(&self.path));
    }
}
