//! A subPath of a pod's tmpfs. The pod can fill that with symlinks, so the path is resolved
//! within it once, and mounted where the pod cannot reach.

use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use pathrs::{Handle, Root, flags::OpenFlags};
use rustix::fs::{CWD, FileType, fstat};
use rustix::mount::{MoveMountFlags, OpenTreeFlags, move_mount, open_tree};
use squeezy_logging::{log_failure, root};
use squeezy_protocol::agent::PodTmpfs;
use squeezy_protocol::guest;

use crate::error::{Context, Result};
use crate::shares;

/// A mounted subPath. Dropping it unmounts it, and a container keeps its own mount of it.
pub struct SubPath {
    pub path: String,
}

/// Makes a missing subPath as the kubelet does: with the volume's group and mode, whatever the umask.
fn make_dir(root: &Root, path: &OsStr, tmpfs: &PodTmpfs) -> Result<Handle> {
    let made = root.mkdir_all(path, &Permissions::from_mode(0o755));
    let made = made.context("make it")?;
    let dir = made.reopen(OpenFlags::O_RDONLY).context("open it")?;
    std::os::unix::fs::fchown(&dir, None, Some(tmpfs.gid))
        .and_then(|()| dir.set_permissions(Permissions::from_mode(tmpfs.mode)))
        .context("set its group and mode")?;
    Ok(made)
}

impl SubPath {
    pub fn mount(pod: u64, tmpfs: &PodTmpfs, bundle: &Path) -> Result<Self> {
        let inner = OsStr::from_bytes(&tmpfs.sub_path);
        let doing = format!("mount the subPath {inner:?}");
        let root = Root::open(guest::pod_tmpfs(pod, tmpfs.number)).context(&doing)?;
        let found = match root.resolve(inner) {
            Ok(found) => found,
            Err(_) => make_dir(&root, inner, tmpfs).context(&doing)?,
        };

        let path = format!("{}/sub-path-{}", bundle.display(), tmpfs.mount);
        let made = match FileType::from_raw_mode(fstat(&found).context(&doing)?.st_mode) {
            FileType::Directory => fs::create_dir(&path),
            _ => fs::write(&path, ""),
        };
        made.context(&doing)?;
        let flags = OpenTreeFlags::OPEN_TREE_CLONE
            | OpenTreeFlags::OPEN_TREE_CLOEXEC
            | OpenTreeFlags::AT_EMPTY_PATH;
        let tree = open_tree(&found, "", flags).context(&doing)?;
        let flags = MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH;
        move_mount(&tree, "", CWD, &path, flags).context(&doing)?;
        Ok(Self { path })
    }
}

impl Drop for SubPath {
    fn drop(&mut self) {
        log_failure(&root(), shares::detach(&self.path));
    }
}
