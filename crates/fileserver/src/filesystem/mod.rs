//! The file system: carries out the guest's FUSE requests on the host's files.

mod library;

use std::ffi::CStr;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::SystemTime;

use rustix::fs::{AtFlags, FileType, Mode, OFlags};
use rustix::io::Errno;
use squeezy_util::share::Share;
use virtiofsd::filesystem::{Entry, OpenOptions};
use virtiofsd::passthrough::credentials::drop_effective_cap;

use crate::attributes::Status;
use crate::caller::{Caller, or_as_requester};
use crate::export::{OPath, Reserved, reopen};
use crate::flags;
use crate::handles::Handles;
use crate::tree::{Tree, check_name};
use crate::watches::Watches;

/// The open flags that reach the host. The guest's kernel handles the others.
const OPEN_FLAGS: OFlags = OFlags::ACCMODE.union(OFlags::TRUNC);

type Opened = (Option<u64>, OpenOptions);

#[derive(Clone)]
pub struct Files {
    tree: Arc<Tree>,
    pub handles: Arc<Handles>,
    pub watches: Arc<Watches>,
}

impl Files {
    pub fn new(tree: Arc<Tree>, watches: Arc<Watches>) -> Self {
        Self {
            tree,
            watches,
            handles: Arc::default(),
        }
    }

    /// Opens a node, if it is of this kind.
    fn open_node(&self, node: u64, kind: FileType, flags: u32) -> io::Result<Opened> {
        let asked = OFlags::from_bits_retain(flags);
        let mut flags = asked & OPEN_FLAGS;
        let opath = match flags {
            OFlags::RDONLY => self.tree.readable(node)?,
            _ => self.tree.writable(node)?,
        };
        if self.tree.nodes().get(node).map(|node| node.kind) != Some(kind) {
            return Err(Errno::BADF.into());
        }
        let reserved = Handles::reserve(&opath.export)?;
        let file = match reopen(&opath, flags) {
            // The file may have the flag "append only".
            Err(error)
                if error.raw_os_error() == Some(libc::EPERM) && asked.contains(OFlags::APPEND) =>
            {
                flags |= OFlags::APPEND;
                reopen(&opath, flags)?
            }
            opened => opened?,
        };
        let mut options = OpenOptions::empty();
        match (self.tree.share, kind) {
            (Share::Images, FileType::Directory) => {
                options = OpenOptions::KEEP_CACHE | OpenOptions::CACHE_DIR;
            }
            (Share::Images, _) => options = OpenOptions::KEEP_CACHE,
            (Share::Volumes, FileType::Directory) => {}
            (Share::Volumes, _) => {
                options.set(OpenOptions::KEEP_CACHE, self.is_unchanged(node, &file)?);
            }
        }
        let needs_flush = opath.export.needs_flush && flags != OFlags::RDONLY;
        options.set(OpenOptions::NOFLUSH, !needs_flush);
        let handle = self.add_handle(node, &opath, (file, flags - OFlags::TRUNC), reserved);
        // A scratch disk uses direct I/O only to bypass the guest's cache, not the host's.
        if self.tree.share == Share::Images && self.tree.nodes().is_export(node) {
            self.handles.get(node, handle)?.disable_direct_io();
        }
        Ok((Some(handle), options))
    }

    fn add_handle(
        &self,
        node: u64,
        opath: &Arc<OPath>,
        file: (OwnedFd, OFlags),
        reserved: Reserved,
    ) -> u64 {
        self.tree.nodes().opened(node, opath);
        self.handles.add(node, file, opath.export.clone(), reserved)
    }

    fn close(&self, node: u64, handle: u64) -> io::Result<()> {
        let handle = self.handles.remove(node, handle)?;
        self.tree.nodes().closed(node);
        if !handle.mode.intersects(OFlags::ACCMODE) {
            return Ok(());
        }
        (self.watches).changing_node(node, libc::IN_CLOSE_WRITE, || {
            drop(handle);
            Ok(())
        })
    }

    /// Whether a file is as it was when the guest last opened it.
    fn is_unchanged(&self, node: u64, file: &OwnedFd) -> io::Result<bool> {
        let now = SystemTime::now();
        let status = Status::of(file)?;
        let (version, mut nodes) = (status.version(now), self.tree.nodes());
        nodes.seen(node, &status);
        let node = nodes.get_mut(node).ok_or(Errno::STALE)?;
        Ok(std::mem::replace(&mut node.version, version) == version && version.is_some())
    }

    /// Makes a regular file and opens it. With no name, that is `O_TMPFILE`.
    pub fn make_file(
        &self,
        caller: Caller,
        dir: u64,
        name: Option<&CStr>,
        mode: u32,
        flags: u32,
    ) -> io::Result<(Entry, u64, OpenOptions)> {
        let (parent, flags) = (self.tree.writable(dir)?, OFlags::from_bits_retain(flags));
        let reserved = Handles::reserve(&parent.export)?;
        let (path, how) = match name {
            Some(name) => (check_name(name)?, OFlags::CREATE | OFlags::EXCL),
            None => (c".", OFlags::TMPFILE | (flags & OFlags::EXCL)),
        };
        let (how, mode) = (how | (flags & OFlags::ACCMODE), Mode::from_raw_mode(mode));
        // On `EEXIST` after a race, the guest looks the file up and checks its permissions.
        let open = || caller.act(|| rustix::fs::openat(&parent, path, how, mode));
        let file = (self.watches).changing_entries(&[(dir, &parent, path)], open)?;
        let status = Status::of(&file)?;
        let path_fd = reopen(&file, OFlags::PATH)?;
        let opath = parent.export.adopt(path_fd, status.mount());
        let name = name.map(|name| (dir, name));
        let entry = self.tree.enter(opath.clone(), &status, name);
        let access = flags & OFlags::ACCMODE;
        let handle = self.add_handle(entry.inode, &opath, (file, access), reserved);
        let mut options = OpenOptions::KEEP_CACHE;
        options.set(OpenOptions::NOFLUSH, !opath.export.needs_flush);
        Ok((entry, handle, options))
    }

    /// A lookup that fails with `ESTALE` if the directory is no longer where the guest found it.
    pub fn lookup_in_place(&self, dir: u64, name: &CStr) -> io::Result<Entry> {
        match self.tree.has_moved(dir) {
            true => Err(Errno::STALE.into()),
            false => self.tree.lookup(dir, name),
        }
    }

    /// Reads or changes the flags of an open file or directory.
    pub fn ioctl(
        &self,
        node: u64,
        handle: u64,
        command: libc::Ioctl,
        argument: &mut [u8; flags::SIZE],
    ) -> io::Result<()> {
        let handle = self.handles.get(node, handle)?;
        if !flags::WRITING.contains(&command) {
            return Ok(flags::call(&handle.file, command, argument)?);
        }
        let opath = self.tree.writable_for_flags(node)?;
        let _dropped_cap = (!opath.export.may_set_immutable)
            .then(|| drop_effective_cap("LINUX_IMMUTABLE"))
            .transpose()?;
        let file = reopen(&opath, OFlags::RDONLY)?;
        Ok(flags::call(file, command, argument)?)
    }

    fn remove(&self, dir: u64, name: &CStr, flags: AtFlags) -> io::Result<()> {
        let (parent, name) = (self.tree.writable(dir)?, check_name(name)?);
        self.tree.close_cached(&parent, name);
        let unlink = || rustix::fs::unlinkat(&parent, name, flags);
        let remove = || Ok(or_as_requester(&parent, unlink)?);
        (self.watches).changing_entries(&[(dir, &parent, name)], remove)
    }

    /// Creates a directory, symlink or special file with `make`, as the caller.
    fn make(
        &self,
        caller: Caller,
        dir: u64,
        name: &CStr,
        make: impl FnOnce(&OPath) -> rustix::io::Result<()>,
    ) -> io::Result<Entry> {
        let (parent, name) = (self.tree.writable(dir)?, check_name(name)?);
        let make = || caller.act(|| make(&parent));
        (self.watches).changing_entries(&[(dir, &parent, name)], make)?;
        self.tree.lookup_in(dir, &parent, name)
    }
}
