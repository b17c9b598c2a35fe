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
use squeezy_host::api::Access;
use squeezy_network::on_a_thread;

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

        let confined = libc::MOUNT_ATTR_NODEV | libc::MOUNT_ATTR_NOSUID;
        set_attributes(&mount, true, Change::Set(confined))?;
        if access != Access::ReadWrite {
            let recursive = access == Access::RecursivelyReadOnly;
            set_attributes(&mount, recursive, Change::Set(libc::MOUNT_ATTR_RDONLY))?;
        }
        Ok(Self {
            mount,
            is_dir: kind == FileType::Directory,
            identity: (stat.st_dev, stat.st_ino),
        })
    }
}

enum Change {
    Set(u64),
    Clear(u64),
}

/// Changes a mount's attributes. It also becomes private, so that unmounting a copy never unmounts
/// anything of the user's.
fn set_attributes(mount: &OwnedFd, recursive: bool, change: Change) -> io::Result<()> {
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

/// Makes the directory. Removing the VM's own unmounts it.
pub fn create(path: &Path) -> io::Result<()> {
    std::fs::create_dir(path)?;
    mount("squeezy", path, "tmpfs", MountFlags::empty(), c"mode=755")?;
    mount_change(path, MountPropagationFlags::PRIVATE)?;
    Ok(mount_remount(
        path,
        MountFlags::BIND | MountFlags::RDONLY,
        "",
    )?)
}

/// The supervisor's hold on a share's directory, by which it adds and removes exports.
pub struct ServedDir {
    /// The only writable way into the tmpfs.
    writable: OwnedFd,
    namespace: File,
}

impl ServedDir {
    /// `pid` is its virtiofsd, which must have made the directory its root.
    pub fn open(path: &Path, pid: u32) -> io::Result<Self> {
        let writable = open_tree(CWD, path, CLONE)?;
        set_attributes(&writable, false, Change::Clear(libc::MOUNT_ATTR_RDONLY))?;
        let root = rustix::fs::stat(format!("/proc/{pid}/root"))?;
        if root.st_dev != rustix::fs::fstat(&writable)?.st_dev {
            return Err(io::Error::other("virtiofsd is not in its sandbox"));
        }
        let namespace = File::open(format!("/proc/{pid}/ns/mnt"))?;
        Ok(Self {
            writable,
            namespace,
        })
    }

    pub fn names(&self) -> io::Result<Vec<String>> {
        let entries = std::fs::read_dir(format!("/proc/self/fd/{}", self.writable.as_raw_fd()))?;
        entries
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into()))
            .collect()
    }

    fn in_namespace(&self, work: impl FnOnce() -> io::Result<()> + Send) -> io::Result<()> {
        on_a_thread(|| {
            unshare(CloneFlags::CLONE_FS)?;
            setns(&self.namespace, CloneFlags::CLONE_NEWNS)?;
            work()
        })
    }

    /// Mounts `tree` under this name. With `pin`, a read-only copy of `tree`, the guest cannot
    /// rename or replace what is at the top of the tree.
    pub fn attach(&self, name: &str, tree: &Tree, pin: Option<Tree>) -> io::Result<()> {
        let dir = self.writable.as_fd();
        if tree.is_dir {
            rustix::fs::mkdirat(dir, name, Mode::empty())?;
        } else {
            let flags = OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
            rustix::fs::openat(dir, name, flags, Mode::empty())?;
        }
        let flags = MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH;
        let mounted = self.in_namespace(|| {
            // The kernel refuses to move what is a mount point anywhere in the namespace. These
            // are then covered, so that no path leads through them.
            if let Some(pin) = pin {
                move_mount(&pin.mount, "", CWD, name, flags)?;
                for entry in std::fs::read_dir(name)? {
                    move_mount(open_tree(CWD, name, CLONE)?, "", CWD, entry?.path(), flags)?;
                }
            }
            Ok(move_mount(&tree.mount, "", CWD, name, flags)?)
        });
        mounted.inspect_err(|_| _ = self.unlink(name))
    }

    /// Removes an export. A guest can keep its handles, so the export first becomes read-only.
    /// While the guest has a file of it open for writing, that fails with `ResourceBusy`.
    pub fn detach(&self, name: &str) -> io::Result<()> {
        let sealed = self.in_namespace(|| {
            let mount = open_tree(CWD, name, OpenTreeFlags::OPEN_TREE_CLOEXEC)?;
            set_attributes(&mount, true, Change::Set(libc::MOUNT_ATTR_RDONLY))
        });
        match sealed {
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => Err(error),
            // A supervisor may have died before it mounted anything there.
            _ => self.unlink(name),
        }
    }

    /// Removing a mount point detaches what other namespaces have mounted on it.
    fn unlink(&self, name: &str) -> io::Result<()> {
        let unlink = |flags| rustix::fs::unlinkat(&self.writable, name, flags);
        match unlink(AtFlags::REMOVEDIR).or_else(|_| unlink(AtFlags::empty())) {
            Err(rustix::io::Errno::NOENT) => Ok(()),
            unlinked => Ok(unlinked?),
        }
    }
}
