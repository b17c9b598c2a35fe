//! Mounts of the host's exports. The kernel mounts each export on first use, and it stays until the
//! host withdraws it. Volumes from one host file system share their inodes, and so their cache.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;

use nix::errno::Errno;
use nix::mount::{MntFlags, umount2};
use parking_lot::{Mutex, MutexGuard};
use rustix::fs::{Advice, CWD, fadvise};
use rustix::mount::{OpenTreeFlags, open_tree};
use squeezy_error::{Context, Result};
use squeezy_util::share::Share;

/// A volume's directory, which is kept open so that its cache can be dropped at the end.
struct OpenDir {
    dir: File,
    /// Its device and inode.
    identity: (u64, u64),
}

fn open_dirs() -> MutexGuard<'static, BTreeMap<String, OpenDir>> {
    static BY_PATH: Mutex<BTreeMap<String, OpenDir>> = Mutex::new(BTreeMap::new());
    BY_PATH.lock()
}

/// Has the kernel mount an export. A bind mount or an overlay would otherwise see its mount point.
pub fn automount(path: &str) -> Result<()> {
    let doing = format!("open {path}");
    let root = open_tree(CWD, path, OpenTreeFlags::OPEN_TREE_CLOEXEC).context(&doing)?;
    let metadata = File::from(root).metadata().context(&doing)?;
    let is_volume = path.starts_with(&Share::Volumes.mount_point());
    if is_volume && metadata.is_dir() && !open_dirs().contains_key(path) {
        let dir = File::open(path).context(&doing)?;
        let identity = (metadata.dev(), metadata.ino());
        // Closing waits for the host, so it must not happen under the lock.
        let _replaced = open_dirs().insert(path.into(), OpenDir { dir, identity });
    }
    Ok(())
}

/// A new mount of an export, which is not attached anywhere yet.
pub fn copy(path: &str) -> Result<OwnedFd> {
    automount(path)?;
    let flags = OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC;
    open_tree(CWD, path, flags).context(format_args!("copy the mount of {path}"))
}

/// Lazily unmounts `path` if it is mounted. Current users keep the mount until they are done.
pub fn detach(path: &str) -> Result<()> {
    match umount2(path, MntFlags::MNT_DETACH) {
        Err(Errno::EINVAL | Errno::ENOENT) => Ok(()),
        result => result.context(format_args!("unmount {path}")),
    }
}

fn forget_one(path: &str) -> Result<()> {
    let gone = open_dirs().remove(path);
    let detached = detach(path);
    let is_used = |identity| open_dirs().values().any(|open| open.identity == identity);
    if let Some(gone) = gone.filter(|gone| !is_used(gone.identity)) {
        fadvise(&gone.dir, 0, None, Advice::DontNeed).context("drop a volume's cache")?;
    }
    detached
}

/// Unmounts withdrawn exports, and drops their cache. One failure does not stop the others.
pub fn forget(paths: &[String]) -> Result<()> {
    let outcomes = Vec::from_iter(paths.iter().map(|path| forget_one(path)));
    outcomes.into_iter().collect()
}
