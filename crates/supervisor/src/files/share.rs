//! The directory that one file server serves: a tmpfs with a bind mount on it for each export.
//!
//! The tmpfs is read-only to the guest, so no symlink or rename of the guest's can redirect
//! what the host mounts or removes.
//!
//! The bind mounts exist only in the file server's mount namespace. In the host's namespace, they
//! would stop users from removing any directory that is a mount point in an export.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;

use nix::sched::{CloneFlags, setns, unshare};
use rustix::fs::{AtFlags, CWD, FileType, Mode, OFlags, ResolveFlags, openat2};
use rustix::io::Errno;
use rustix::mount::{
    MountFlags, MountPropagationFlags, MoveMountFlags, OpenTreeFlags, mount, mount_change,
    mount_remount, move_mount, open_tree,
};
use squeezy_util::mounts::{Change, set_attributes};
use squeezy_util::share::MAY_SET_IMMUTABLE;
use squeezy_util::{fd_path, on_a_thread};

use super::source::Source;
use super::tree::{CLONE, Tree};

/// An export's name has this suffix until all its mounts are in place. The server hides such names.
const UNFINISHED: &str = ".new";

/// Mounts a read-only copy of what is at `path` below `tree` over it, if anything is there.
fn make_read_only(tree: &Tree, path: &Path) -> io::Result<()> {
    let flags = OFlags::PATH | OFlags::CLOEXEC;
    let within = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS;
    let place = match openat2(&tree.mount, path, flags, Mode::empty(), within) {
        Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) => return Ok(()),
        place => place?,
    };
    let copy = open_tree(&place, "", CLONE | OpenTreeFlags::AT_EMPTY_PATH)?;
    set_attributes(&copy, Change::Set(libc::MOUNT_ATTR_RDONLY))?;
    let flags = MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH | MoveMountFlags::MOVE_MOUNT_T_EMPTY_PATH;
    Ok(move_mount(&copy, "", &place, "", flags)?)
}

/// Creates the directory and mounts the tmpfs. Removing the VM's directory unmounts it.
pub fn create(path: &Path) -> io::Result<()> {
    std::fs::create_dir(path)?;
    mount("squeezy", path, "tmpfs", MountFlags::empty(), c"mode=755")?;
    mount_change(path, MountPropagationFlags::PRIVATE)?;
    let read_only = MountFlags::BIND | MountFlags::RDONLY;
    Ok(mount_remount(path, read_only, "")?)
}

/// A handle on a share's directory, by which the supervisor adds and removes exports.
pub struct ServedDir {
    /// The only writable way into the tmpfs.
    writable: OwnedFd,
    namespace: File,
}

impl ServedDir {
    /// `pid` is the share's file server, which must have made the directory its root.
    pub fn open(path: &Path, pid: u32) -> io::Result<Self> {
        let writable = open_tree(CWD, path, CLONE)?;
        set_attributes(&writable, Change::Clear(libc::MOUNT_ATTR_RDONLY))?;
        let root = rustix::fs::stat(format!("/proc/{pid}/root"))?;
        if root.st_dev != rustix::fs::fstat(&writable)?.st_dev {
            return Err(io::Error::other("the file server is not in its sandbox"));
        }
        let namespace = File::open(format!("/proc/{pid}/ns/mnt"))?;
        Ok(Self {
            writable,
            namespace,
        })
    }

    /// The numbers of the share's exports, finished or not.
    pub fn numbers(&self) -> io::Result<Vec<u64>> {
        let mut numbers = Vec::new();
        for entry in std::fs::read_dir(fd_path(&self.writable))? {
            let name = entry?.file_name().to_string_lossy().into_owned();
            numbers.extend(name.trim_end_matches(UNFINISHED).parse::<u64>());
        }
        Ok(numbers)
    }

    fn in_namespace(&self, work: impl FnOnce() -> io::Result<()> + Send) -> io::Result<()> {
        on_a_thread(|| {
            unshare(CloneFlags::CLONE_FS)?;
            setns(&self.namespace, CloneFlags::CLONE_NEWNS)?;
            work()
        })
    }

    /// Mounts an export. With `source.pin`, the guest cannot rename or replace top-level entries.
    pub fn attach(&self, number: u64, source: &Source) -> io::Result<()> {
        let (dir, tree) = (self.writable.as_fd(), &source.tree);
        let name = format!("{number}{UNFINISHED}");
        let make_file =
            |name: &str| rustix::fs::mknodat(dir, name, FileType::RegularFile, Mode::empty(), 0);
        match tree.is_dir {
            true => rustix::fs::mkdirat(dir, &name, Mode::empty())?,
            false => make_file(&name)?,
        }
        if source.export.may_set_immutable {
            make_file(&format!("{number}{MAY_SET_IMMUTABLE}"))?;
        }
        let flags = MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH;
        let mounted = self.in_namespace(|| {
            // The kernel refuses to rename anything that is a mount point in the namespace, so bind
            // each entry onto itself. The export then covers these mounts, so no path crosses them.
            if let Some(pin) = &source.pin {
                move_mount(&pin.mount, "", CWD, &name, flags)?;
                for entry in std::fs::read_dir(&name)? {
                    let path = entry?.path();
                    let itself = open_tree(CWD, &path, CLONE | OpenTreeFlags::AT_SYMLINK_NOFOLLOW);
                    move_mount(itself?, "", CWD, &path, flags)?;
                }
            }
            move_mount(&tree.mount, "", CWD, &name, flags)?;
            let mut hidden = source.export.mount_points.iter();
            hidden.try_for_each(|path| make_read_only(tree, path))
        });
        let finish = |()| Ok(rustix::fs::renameat(dir, &name, dir, number.to_string())?);
        let attached = mounted.and_then(finish);
        attached.inspect_err(|_| _ = self.detach(number))
    }

    /// Makes an export read-only. While the guest has a file of it open for writing, that fails
    /// with `ResourceBusy`.
    pub fn seal(&self, number: u64) -> io::Result<()> {
        self.in_namespace(|| {
            let mount = open_tree(CWD, number.to_string(), OpenTreeFlags::OPEN_TREE_CLOEXEC)?;
            set_attributes(&mount, Change::Set(libc::MOUNT_ATTR_RDONLY))
        })
    }

    /// Removes an export. The file server notices within a moment, and closes its descriptors.
    pub fn detach(&self, number: u64) -> io::Result<()> {
        self.unlink(&format!("{number}{UNFINISHED}"))?;
        self.unlink(&format!("{number}{MAY_SET_IMMUTABLE}"))?;
        self.unlink(&number.to_string())
    }

    /// Removing a mount point detaches what other namespaces have mounted on it.
    fn unlink(&self, name: &str) -> io::Result<()> {
        let unlink = |flags| rustix::fs::unlinkat(&self.writable, name, flags);
        match unlink(AtFlags::REMOVEDIR).or_else(|_| unlink(AtFlags::empty())) {
            Err(Errno::NOENT) => Ok(()),
            unlinked => Ok(unlinked?),
        }
    }
}
