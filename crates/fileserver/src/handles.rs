//! The files and directories that the guest has open.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::Mutex;
use rustix::fs::OFlags;
use rustix::io::Errno;
use virtiofsd::fuse::{FileLock, LK_FLOCK, LkIn};
use virtiofsd::read_dir::ReadDir;

use crate::export::{Export, Reserved, reopen};
use crate::locks::{Kind, Locks, UNLOCK_ALL};

/// `FUSE_LK_MAPPED`, from our kernel patches: the open file is about to be mapped for writing.
const LK_MAPPED: u32 = 1 << 16;

/// An open file or directory, which the guest knows by its number.
pub struct Handle {
    pub file: Arc<File>,
    /// How `file` was opened. It has `APPEND` only if the host's file is append-only.
    pub mode: OFlags,
    /// The file reopened with `O_DIRECT`, or `None` if direct I/O is to use the host's cache.
    direct: OnceLock<Option<(File, Reserved)>>,
    number: u64,
    node: u64,
    export: Arc<Export>,
    /// All handles of one node share these.
    locks: Arc<Locks>,
    /// Held from a directory's seek to its read.
    position: Mutex<()>,
    _reserved: Reserved,
}

impl Handle {
    pub fn list(&self, offset: u64, size: usize) -> io::Result<ReadDir<Vec<u8>>> {
        let _position = self.position.lock();
        ReadDir::new(&*self.file, offset, vec![0; size])
    }

    /// The file to read or write, given the current flags of the guest's open file.
    pub fn for_io(&self, flags: OFlags) -> io::Result<&File> {
        if !flags.contains(OFlags::DIRECT) {
            return Ok(&self.file);
        }
        if self.direct.get().is_none() {
            let reserved = self.export.reserve(1)?;
            let direct = match reopen(&self.file, self.mode | OFlags::DIRECT) {
                // The file system has no direct I/O, like tmpfs before Linux 6.6.
                Err(error) if error.kind() == io::ErrorKind::InvalidInput => None,
                opened => Some((opened?.into(), reserved)),
            };
            self.direct.get_or_init(|| direct);
        }
        let direct = self.direct.get().and_then(Option::as_ref);
        Ok(direct.map_or(&self.file, |(file, _)| file))
    }

    /// Has the host cache this file, whatever the guest asks.
    pub fn disable_direct_io(&self) {
        self.direct.get_or_init(|| None);
    }

    pub fn set_lock(&self, request: &LkIn) -> io::Result<()> {
        let owner = match request.lk_flags {
            0 => (Kind::Range, request.owner),
            LK_FLOCK => (Kind::Flock, self.number),
            LK_MAPPED if self.mode.contains(OFlags::APPEND) => return Err(Errno::ACCESS.into()),
            LK_MAPPED => return self.locks.map(&self.file, &self.export),
            _ => return Err(Errno::INVAL.into()),
        };
        self.locks.set(&self.file, &self.export, owner, &request.lk)
    }

    pub fn test_lock(&self, request: &LkIn) -> io::Result<FileLock> {
        self.locks.test(&self.file, request.owner, &request.lk)
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        // Releasing a whole `flock` at most closes a file, so it cannot fail.
        let owner = (Kind::Flock, self.number);
        let _ = self.locks.set(&self.file, &self.export, owner, &UNLOCK_ALL);
    }
}

#[derive(Default)]
pub struct Handles(Mutex<Table>);

#[derive(Default)]
struct Table {
    open: HashMap<u64, Arc<Handle>>,
    /// For each node, how many handles it has, and their locks.
    nodes: HashMap<u64, (usize, Weak<Locks>)>,
    last: u64,
}

impl Handles {
    /// Reserves the two descriptors that a handle needs: its own, and its node's.
    pub fn reserve(export: &Arc<Export>) -> io::Result<Reserved> {
        export.reserve(2)
    }

    /// Adds an open file of a node, and returns the number that the guest knows it by.
    pub fn add(
        &self,
        node: u64,
        (fd, mode): (OwnedFd, OFlags),
        export: Arc<Export>,
        reserved: Reserved,
    ) -> u64 {
        let mut table = self.0.lock();
        let (count, shared) = table.nodes.entry(node).or_default();
        let locks = shared.upgrade().unwrap_or_default();
        (*count, *shared) = (*count + 1, Arc::downgrade(&locks));
        table.last += 1;
        let number = table.last;
        let handle = Handle {
            file: Arc::new(fd.into()),
            mode,
            direct: OnceLock::new(),
            number,
            node,
            export,
            locks,
            position: Mutex::default(),
            _reserved: reserved,
        };
        table.open.insert(number, Arc::new(handle));
        number
    }

    pub fn get(&self, node: u64, number: u64) -> io::Result<Arc<Handle>> {
        let handle = self.0.lock().open.get(&number).cloned();
        (handle.filter(|handle| handle.node == node)).ok_or(Errno::BADF.into())
    }

    /// Removes a handle from the table. Dropping the handle may wait for its file system.
    pub fn remove(&self, node: u64, number: u64) -> io::Result<Arc<Handle>> {
        let handle = self.get(node, number)?;
        let mut table = self.0.lock();
        table.open.remove(&number).ok_or(Errno::BADF)?;
        match table.nodes.get_mut(&node) {
            Some((count, _)) if *count > 1 => *count -= 1,
            _ => drop(table.nodes.remove(&node)),
        }
        Ok(handle)
    }
}
