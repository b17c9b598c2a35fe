//! Gives a VMM an empty root. A VMM has opened all that it needs by the time its guest is up.

use std::fs::File;
use std::io;

use nix::sched::{CloneFlags, setns, unshare};
use rustix::fs::CWD;
use rustix::mount::{MountAttrFlags, MoveMountFlags, UnmountFlags, move_mount, unmount};
use rustix::process::{fchdir, pivot_root};
use squeezy_util::mounts::new_mount;
use squeezy_util::on_a_thread;

use super::Started;

/// Replaces every mount in the VMM's mount namespace by one empty, read-only tmpfs. The namespace
/// must be the VMM's own, and the guest must not have had a pod yet.
pub fn empty_root(vmm: &Started) -> io::Result<()> {
    let namespace = File::open(vmm.in_proc("ns/mnt"))?;
    let read_only = MountAttrFlags::MOUNT_ATTR_RDONLY;
    let root = new_mount("tmpfs", [("mode", "555")], read_only)?;

    // The pivot moves every process of the namespace, and leaves the old root on top of the new.
    on_a_thread(|| {
        unshare(CloneFlags::CLONE_FS)?;
        setns(&namespace, CloneFlags::CLONE_NEWNS)?;
        move_mount(&root, "", CWD, "/", MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH)?;
        fchdir(&root)?;
        pivot_root(".", ".")?;
        Ok(unmount(".", UnmountFlags::DETACH)?)
    })?;
    match rustix::fs::stat(vmm.in_proc("root"))?.st_dev == rustix::fs::fstat(&root)?.st_dev {
        true => Ok(()),
        false => Err(io::Error::other("it has kept another")),
    }
}
