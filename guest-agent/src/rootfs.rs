//! A container's root. Mounting the overlay here, not on the host, caches each layer once.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use rustix::fs::CWD;
use rustix::mount::{
    FsMountFlags, FsOpenFlags, MountAttrFlags, MoveMountFlags, fsconfig_create,
    fsconfig_set_string, fsmount, fsopen, mount_bind_recursive, move_mount,
};
use squeezy_protocol::agent::Rootfs;

use crate::error::{Context, Error, Result};
use crate::shares;

/// The overlay features that would put in an upper directory what the host's overlay does not expect.
const FEATURES_OFF: [&str; 4] = ["index", "metacopy", "redirect_dir", "xino"];

pub fn mount(rootfs: &Rootfs, target: &str) -> Result<()> {
    fs::create_dir_all(target).context("make the root's mount point")?;
    for layer in &rootfs.lower {
        shares::automount(layer)?;
    }
    match rootfs.lower.as_slice() {
        [only] if rootfs.scratch.is_empty() => {
            mount_bind_recursive(only, target).context("bind the root filesystem")
        }
        _ if rootfs.scratch.is_empty() => Err(Error::Invalid("layers need an upper".into())),
        _ => {
            shares::automount(&rootfs.scratch)?;
            mount_overlay(rootfs, target).context("mount the root overlay")?;
            // Now the cache of what the container writes lasts only as long as the overlay.
            shares::detach(&rootfs.scratch)
        }
    }
}

fn mount_overlay(rootfs: &Rootfs, target: &str) -> rustix::io::Result<()> {
    let overlay = fsopen("overlay", FsOpenFlags::FSOPEN_CLOEXEC)?;
    fsconfig_set_string(&overlay, "source", "overlay")?;
    for layer in &rootfs.lower {
        fsconfig_set_string(&overlay, "lowerdir+", layer)?;
    }
    for (option, name) in [("upperdir", &rootfs.upper), ("workdir", &rootfs.work)] {
        fsconfig_set_string(&overlay, option, format!("{}/{name}", rootfs.scratch))?;
    }
    for feature in FEATURES_OFF {
        fsconfig_set_string(&overlay, feature, "off")?;
    }
    fsconfig_create(&overlay)?;
    let attributes = MountAttrFlags::empty();
    let mount = fsmount(&overlay, FsMountFlags::FSMOUNT_CLOEXEC, attributes)?;
    let flags = MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH;
    move_mount(&mount, "", CWD, target, flags)
}

/// runc makes a missing working directory, and libcontainer does not.
pub fn make_working_dir(root: &str, cwd: &Path) -> Result<()> {
    let doing = format!("make the working directory {}", cwd.display());
    let root = pathrs::Root::open(root).context(&doing)?;
    let made = root.mkdir_all(cwd, &Permissions::from_mode(0o755));
    made.map(drop).context(&doing)
}
