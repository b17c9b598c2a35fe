//! The host's exports. Each directory among them is a filesystem of its own, which the kernel
//! mounts on first use. Unmounting one drops its cache and closes the host's descriptors.

use std::fs::File;

use nix::errno::Errno;
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use squeezy_protocol::guest::Share;

use crate::error::{Context, Result};

/// A bind mount or an overlay would see the bare mount point unless something had used it.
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

pub fn forget(paths: &[String]) -> Result<()> {
    paths.iter().try_for_each(|path| detach(path))?;
    // A remount prunes unused dentries. Those of the mount points each hold a host descriptor.
    Share::ALL.iter().try_for_each(|share| {
        let (none, target) = (None::<&str>, share.mount_point());
        mount(none, target.as_str(), none, MsFlags::MS_REMOUNT, none).context("prune the share")
    })
}
