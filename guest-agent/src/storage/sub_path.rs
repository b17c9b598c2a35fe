//! A subPath of a pod's tmpfs or disk. The pod can fill the volume with symlinks, so the path is
//! resolved once within the volume, and mounted where the pod cannot reach.

use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use pathrs::{Handle, Root, flags::OpenFlags};
use rustix::mount::{OpenTreeFlags, open_tree};
use squeezy_error::{Context, Result};

/// Makes a missing subPath as the kubelet does: with the volume's group and mode, despite umask.
fn make_dir(volume: &str, root: &Root, path: &OsStr) -> Result<Handle> {
    let like = fs::metadata(volume).context("inspect the volume")?;
    let made = root.mkdir_all(path, &Permissions::from_mode(0o755));
    let made = made.context("make it")?;
    let dir = made.reopen(OpenFlags::O_RDONLY).context("open it")?;
    std::os::unix::fs::fchown(&dir, None, Some(like.gid()))
        .and_then(|()| dir.set_permissions(like.permissions()))
        .context("set its group and mode")?;
    Ok(made)
}

/// A new mount of `sub_path` in the directory `volume`, which is not attached anywhere yet.
pub fn copy(volume: &str, sub_path: &[u8]) -> Result<OwnedFd> {
    let inner = OsStr::from_bytes(if sub_path.is_empty() { b"." } else { sub_path });
    let doing = format!("mount the subPath {inner:?}");
    let root = Root::open(volume).context(&doing)?;
    let found = match root.resolve(inner) {
        Ok(found) => found,
        Err(_) => make_dir(volume, &root, inner).context(&doing)?,
    };
    let flags = OpenTreeFlags::OPEN_TREE_CLONE
        | OpenTreeFlags::OPEN_TREE_CLOEXEC
        | OpenTreeFlags::AT_EMPTY_PATH;
    open_tree(&found, "", flags).context(&doing)
}
