//! Detached bind mounts of host files and directories.

use std::io;
use std::os::fd::{AsFd, OwnedFd};

use rustix::fs::FileType;
use rustix::mount::{OpenTreeFlags, open_tree};
use squeezy_util::mounts::{Change, set_attributes};

pub const CLONE: OpenTreeFlags =
    OpenTreeFlags::OPEN_TREE_CLONE.union(OpenTreeFlags::OPEN_TREE_CLOEXEC);

/// A bind mount that is not attached anywhere yet.
pub struct Tree {
    pub mount: OwnedFd,
    pub is_dir: bool,
    /// The device and inode of its root.
    pub identity: (u64, u64),
}

impl Tree {
    /// Makes a mount whose root is this file or directory.
    pub fn copy(root: impl AsFd, read_only: bool) -> io::Result<Self> {
        let stat = rustix::fs::fstat(&root)?;
        let kind = FileType::from_raw_mode(stat.st_mode);
        if !matches!(
            kind,
            FileType::Directory | FileType::RegularFile | FileType::Socket
        ) {
            let cause = "only files, directories and sockets can be shared with a VM, not pipes \
                         or devices";
            return Err(io::Error::other(cause));
        }

        let mount = open_tree(root, "", CLONE | OpenTreeFlags::AT_EMPTY_PATH)?;
        let mut attributes = libc::MOUNT_ATTR_NODEV | libc::MOUNT_ATTR_NOSUID;
        if read_only {
            attributes |= libc::MOUNT_ATTR_RDONLY;
        }
        set_attributes(&mount, Change::Set(attributes))?;
        Ok(Self {
            mount,
            is_dir: kind == FileType::Directory,
            identity: (stat.st_dev, stat.st_ino),
        })
    }
}
