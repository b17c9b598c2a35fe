//! Gives a VMM an empty root. It has opened all that it needs by the time that its guest is up.

use std::fs::File;
use std::io;

use nix::sched::{CloneFlags, setns, unshare};
use rustix::fs::CWD;
use rustix::mount::{
    FsMountFlags, FsOpenFlags, MountAttrFlags, MoveMountFlags, UnmountFlags, fsconfig_create,
    fsconfig_set_string, fsmount, fsopen, move_mount, unmount,
};
use rustix::process::{fchdir, pivot_root};
use squeezy_network::on_a_thread;

use super::Started;

/// Replaces every mount in the VMM's namespace by one empty, read-only tmpfs. That namespace must
/// be its own, and its guest must not have had a pod yet.
pub fn empty_root(vmm: &Started) -> io::Result<()> {
    let namespace = File::open(vmm.in_proc("ns/mnt"))?;
    let tmpfs = fsopen("tmpfs", FsOpenFlags::FSOPEN_CLOEXEC)?;
    fsconfig_set_string(&tmpfs, "mode", "555")?;
    fsconfig_create(&tmpfs)?;
    let attributes = MountAttrFlags::MOUNT_ATTR_RDONLY;
    let root = fsmount(&tmpfs, FsMountFlags::FSMOUNT_CLOEXEC, attributes)?;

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
