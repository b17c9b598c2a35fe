//! Makes mounts and sets their attributes, with the kernel's descriptor-based mount API.

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use rustix::mount::{
    FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_create, fsconfig_set_string, fsmount,
    fsopen,
};

/// The restrictions that a mount can have: each option's name, and its `MOUNT_ATTR_` bit.
pub const RESTRICTIONS: [(&str, u64); 4] = [
    ("nosuid", libc::MOUNT_ATTR_NOSUID),
    ("nodev", libc::MOUNT_ATTR_NODEV),
    ("noexec", libc::MOUNT_ATTR_NOEXEC),
    ("nosymfollow", libc::MOUNT_ATTR_NOSYMFOLLOW),
];

/// Makes a file system with these options, and returns a mount of it that is not attached anywhere.
pub fn new_mount<'a>(
    kind: &str,
    options: impl IntoIterator<Item = (&'a str, &'a str)>,
    attributes: MountAttrFlags,
) -> rustix::io::Result<OwnedFd> {
    let fs = fsopen(kind, FsOpenFlags::FSOPEN_CLOEXEC)?;
    for (key, value) in options {
        fsconfig_set_string(&fs, key, value)?;
    }
    fsconfig_create(&fs)?;
    fsmount(&fs, FsMountFlags::FSMOUNT_CLOEXEC, attributes)
}

pub enum Change {
    Set(u64),
    Clear(u64),
}

/// Changes the attributes of a mount and its submounts. The mounts also become private, so that
/// unmounting a copy never unmounts the user's original.
pub fn set_attributes(mount: impl AsFd, change: Change) -> io::Result<()> {
    let (attr_set, attr_clr) = match change {
        Change::Set(attributes) => (attributes, 0),
        Change::Clear(attributes) => (0, attributes),
    };
    let attr = libc::mount_attr {
        attr_set,
        attr_clr,
        propagation: libc::MS_PRIVATE,
        userns_fd: 0,
    };
    mount_setattr(mount, libc::AT_RECURSIVE, attr)
}

/// Has a mount that is not attached yet map ids as a user namespace does.
pub fn map_ids(mount: impl AsFd, users: impl AsFd, is_recursive: bool) -> io::Result<()> {
    let attr = libc::mount_attr {
        attr_set: libc::MOUNT_ATTR_IDMAP,
        attr_clr: 0,
        propagation: 0,
        userns_fd: users.as_fd().as_raw_fd().unsigned_abs().into(),
    };
    mount_setattr(
        mount,
        if is_recursive { libc::AT_RECURSIVE } else { 0 },
        attr,
    )
}

fn mount_setattr(mount: impl AsFd, flags: i32, attr: libc::mount_attr) -> io::Result<()> {
    let flags = flags | libc::AT_EMPTY_PATH;
    let (fd, path, size) = (mount.as_fd().as_raw_fd(), c"".as_ptr(), size_of_val(&attr));
    let attr = &raw const attr;
    // SAFETY: the call only reads `path` and `size` bytes of `attr`, which both outlive it.
    match unsafe { libc::syscall(libc::SYS_mount_setattr, fd, path, flags, attr, size) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
