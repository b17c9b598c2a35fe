//! The directory that one virtiofsd serves: a tmpfs with a bind mount on it for each export.
//!
//! The tmpfs is read-only to the guest, so no symlink or rename of the guest's can redirect
//! what the host mounts or removes.
//!
//! The bind mounts exist only in virtiofsd's mount namespace. In the host's, they would keep its
//! users from removing any directory that one of them has a mount on.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::path::Path;

use nix::sched::{CloneFlags, setns, unshare};
use rustix::fs::{AtFlags, CWD, FileType, Mode, OFlags};
use rustix::mount::{
    MountFlags, MountPropagationFlags, MoveMountFlags, OpenTreeFlags, mount, mount_change,
    mount_remount, move_mount, open_tree,
};
use squeezy_network::on_a_thread;
use squeezy_protocol::supervisor::Access;

const CLONE: OpenTreeFlags = OpenTreeFlags::OPEN_TREE_CLONE.union(OpenTreeFlags::OPEN_TREE_CLOEXEC);

/// A copy of a host's mount that is not attached anywhere yet.
pub struct Tree {
    mount: OwnedFd,
    is_dir: bool,
    /// The device and inode of its root.
    pub identity: (u64, u64),
}

impl Tree {
    pub fn open(path: &Path, access: Access, recursive: bool) -> io::Result<Self> {
        let mut flags = CLONE;
        flags.set(OpenTreeFlags::AT_RECURSIVE, recursive);
        let mount = open_tree(CWD, path, flags)?;
        let stat = rustix::fs::fstat(&mount)?;
        let kind = FileType::from_raw_mode(stat.st_mode);
        if !matches!(kind, FileType::Directory | FileType::RegularFile) {
            let cause = "only files and directories can be shared with a VM, not sockets, \
                         pipes or devices";
            return Err(io::Error::other(cause));
        }

        // Private, so that unmounting the copy never unmounts anything of the user's.
        let confined = libc::MOUNT_ATTR_NODEV | libc::MOUNT_ATTR_NOSUID;
        set_attributes(&mount, true, confined, libc::MS_PRIVATE)?;
        if access != Access::ReadWrite {
            let recursive = access == Access::RecursivelyReadOnly;
            set_attributes(&mount, recursive, libc::MOUNT_ATTR_RDONLY, 0)?;
        }
        Ok(Self {
            mount,
            is_dir: kind == FileType::Directory,
            identity: (stat.st_dev, stat.st_ino),
        })
    }
}

fn set_attributes(mount: &OwnedFd, recursive: bool, set: u64, propagation: u64) -> io::Result<()> {
    let attr = libc::mount_attr {
        attr_set: set,
        attr_clr: 0,
        propagation,
        userns_fd: 0,
    };
    let flags = libc::AT_EMPTY_PATH | if recursive { libc::AT_RECURSIVE } else { 0 };
    let (fd, path, size) = (mount.as_raw_fd(), c"".as_ptr(), size_of_val(&attr));
    // SAFETY: the call only reads `path` and `size` bytes of `attr`, which both outlive it.
    let result = unsafe {
        libc::syscall(
            libc::SYS_mount_setattr,
            fd,
            path,
            flags,
            &raw const attr,
            size,
        )
    };
    Ok(nix::errno::Errno::result(result).map(drop)?)
}

/// Holds the only writable way into the tmpfs.
pub struct ShareDir(OwnedFd);

impl ShareDir {
    /// [`crate::state::VmDir::remove`] unmounts it.
    pub fn new(path: &Path) -> io::Result<Self> {
        std::fs::create_dir(path)?;
        mount("squeezy", path, "tmpfs", MountFlags::empty(), c"mode=755")?;
        mount_change(path, MountPropagationFlags::PRIVATE)?;
        let writable = open_tree(CWD, path, CLONE)?;
        mount_remount(path, MountFlags::BIND | MountFlags::RDONLY, "")?;
        Ok(Self(writable))
    }

    /// The process must have made the directory its root.
    pub fn served_by(self, pid: u32) -> io::Result<ServedDir> {
        let root = rustix::fs::stat(format!("/proc/{pid}/root"))?;
        if root.st_dev != rustix::fs::fstat(&self.0)?.st_dev {
            return Err(io::Error::other("virtiofsd is not in its sandbox"));
        }
        Ok(ServedDir {
            writable: self.0,
            namespace: File::open(format!("/proc/{pid}/ns/mnt"))?,
        })
    }
}

pub struct ServedDir {
    writable: OwnedFd,
    namespace: File,
}

impl ServedDir {
    pub fn attach(&self, name: &str, tree: &Tree) -> io::Result<()> {
        let dir = self.writable.as_fd();
        if tree.is_dir {
            rustix::fs::mkdirat(dir, name, Mode::empty())?;
        } else {
            let flags = OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
            rustix::fs::openat(dir, name, flags, Mode::empty())?;
        }
        let mounted = on_a_thread(|| {
            unshare(CloneFlags::CLONE_FS)?;
            setns(&self.namespace, CloneFlags::CLONE_NEWNS)?;
            let flags = MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH;
            Ok(move_mount(&tree.mount, "", CWD, name, flags)?)
        });
        mounted.inspect_err(|_| _ = self.detach(name))
    }

    /// Removing a mount point detaches what other namespaces have mounted on it.
    pub fn detach(&self, name: &str) -> io::Result<()> {
        let unlink = |flags| rustix::fs::unlinkat(&self.writable, name, flags);
        Ok(unlink(AtFlags::REMOVEDIR).or_else(|_| unlink(AtFlags::empty()))?)
    }
}
