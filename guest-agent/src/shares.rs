//! The host's exports. Each directory among them is a filesystem of its own, which the kernel
//! mounts on first use. Unmounting one drops its cache and closes the host's descriptors.

use std::fs::File;

use nix::errno::Errno;
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use squeezy_protocol::guest::Share;

use crate::error::{Context, Result};

/// Has the kernel mount an export. A bind mount or an overlay would otherwise see its mount point.
pub fn automount(path: &str) -> Result<()> {
    match File::open(format!("{path}/.")) {
        Err(error) if error.raw_os_error() == Some(libc::ENOTDIR) => Ok(()),
        result => result.map(drop).context(format_args!("open {path}")),
    }
}

/// Unmounts `path` if it is mounted. Those who use it keep it until they are done.
pub fn detach(path: &str) -> Result<()> {
    match umount2(path, MntFlags::MNT_DETACH) {
        Err(Errno::EINVAL | Errno::ENOENT) => Ok(()),
        result => result.context(format_args!("unmount {path}")),
    }
}

/// Drops every reference to these exports.
pub fn forget(paths: &[String]) -> Result<()> {
    paths.iter().try_for_each(|path| detach(path))?;
    // A remount prunes unused dentries. Those of the mount points each hold a host descriptor.
    // It also waits for the share's server, so a share that has lost nothing is left alone.
    let has_lost = |share: &&Share| paths.iter().any(|p| p.starts_with(&share.mount_point()));
    Share::ALL.iter().filter(has_lost).try_for_each(|share| {
        let (none, target) = (None::<&str>, share.mount_point());
        mount(none, target.as_str(), none, MsFlags::MS_REMOUNT, none).context("prune the share")
    })
}
