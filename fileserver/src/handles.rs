//! The files and directories that the guest has open.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex, Weak};

use rustix::io::Errno;
use virtiofsd::fuse::{FileLock, LK_FLOCK, LkIn};
use virtiofsd::read_dir::ReadDir;

use crate::export::{Export, Reserved};
use crate::lock;
use crate::locks::{self, RangeLocks};

pub struct Handle {
    pub file: File,
    node: u64,
    export: Arc<Export>,
    /// All handles of one node share these.
    locks: Arc<RangeLocks>,
    /// Held from a directory's seek to its read.
    position: Mutex<()>,
    _reserved: Reserved,
}

impl Handle {
    pub fn list(&self, offset: u64, size: usize) -> io::Result<ReadDir<Vec<u8>>> {
        let _position = lock(&self.position);
        ReadDir::new(&self.file, offset, vec![0; size])
    }

    pub fn set_lock(&self, request: &LkIn) -> io::Result<()> {
        match request.lk_flags & LK_FLOCK {
            0 => (self.locks).set(&self.file, &self.export, request.owner, &request.lk),
            _ => locks::flock(&self.file, &request.lk),
        }
    }

    pub fn test_lock(&self, request: &LkIn) -> io::Result<FileLock> {
        self.locks.test(&self.file, request.owner, &request.lk)
    }
}

#[derive(Default)]
pub struct Handles(Mutex<Table>);

#[derive(Default)]
struct Table {
    open: HashMap<u64, Arc<Handle>>,
    /// For each node, how many handles it has, and their locks.
    nodes: HashMap<u64, (usize, Weak<RangeLocks>)>,
    last: u64,
}

impl Handles {
    /// Reserves what a handle takes: its own descriptor, and its node's.
    pub fn reserve(export: &Arc<Export>) -> io::Result<Reserved> {
        export.reserve(2)
    }

    /// Adds an open file of a node, and returns the number that the guest knows it by.
    pub fn add(&self, node: u64, fd: OwnedFd, export: Arc<Export>, reserved: Reserved) -> u64 {
        let mut table = lock(&self.0);
        let (count, shared) = table.nodes.entry(node).or_default();
        let locks = shared.upgrade().unwrap_or_default();
        (*count, *shared) = (*count + 1, Arc::downgrade(&locks));
        let handle = Handle {
            file: fd.into(),
            node,
            export,
            locks,
            position: Mutex::default(),
            _reserved: reserved,
        };
        table.last += 1;
        let number = table.last;
        table.open.insert(number, Arc::new(handle));
        number
    }

    pub fn get(&self, node: u64, number: u64) -> io::Result<Arc<Handle>> {
        let handle = lock(&self.0).open.get(&number).cloned();
        (handle.filter(|handle| handle.node == node)).ok_or(Errno::BADF.into())
    }

    /// Takes a handle out. Dropping it may wait for its file system.
    pub fn remove(&self, node: u64, number: u64) -> io::Result<Arc<Handle>> {
        let handle = self.get(node, number)?;
        let mut table = lock(&self.0);
        table.open.remove(&number).ok_or(Errno::BADF)?;
        match table.nodes.get_mut(&node) {
            Some((count, _)) if *count > 1 => *count -= 1,
            _ => drop(table.nodes.remove(&node)),
        }
        Ok(handle)
    }
}
