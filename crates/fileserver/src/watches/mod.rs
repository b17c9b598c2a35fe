//! Watches on the host what the guest watches, and passes on the events of others' changes.
//!
//! The guest raises the events of its own changes. inotify does not say who has made a change, so
//! each of the server's changes names the events that it may cause, and those are dropped.

mod queue;
mod table;

use std::convert::Infallible;
use std::ffi::CStr;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use libc::{IN_ATTRIB, IN_CREATE, IN_DELETE, IN_MOVE, IN_MOVE_SELF};
use parking_lot::{Condvar, Mutex, MutexGuard};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::inotify::{self, WatchFlags};
use rustix::fs::{AtFlags, FileType, StatxFlags};
use rustix::io::{Errno, retry_on_intr};

use self::table::{Descriptors, Echo, Table};
use crate::attributes::Status;
use crate::caller::{self, or_as_requester};
use crate::export::{OPath, path_of};
use crate::tree::Tree;

/// `FUSE_EVENTS_SIZE`, from our kernel patches.
const REPLY_BYTES: usize = 32 << 10;
/// Each watch keeps about 1 KiB of the host's memory, which must fit in the VM's cgroup.
pub const MAX_WATCHES: usize = 1 << 17;
/// The events that are changes. The server's own reads would raise the others.
const CHANGES: WatchFlags = (WatchFlags::ALL_EVENTS.difference(WatchFlags::ACCESS))
    .difference(WatchFlags::OPEN)
    .difference(WatchFlags::CLOSE_NOWRITE);
/// The events by which the server follows a watched node, and those for a directory's parent.
const OF_SELF: WatchFlags = (WatchFlags::ATTRIB.union(WatchFlags::MOVE_SELF))
    .union(WatchFlags::DELETE_SELF)
    .union(WatchFlags::MASK_ADD);
const OF_PARENT: WatchFlags =
    (WatchFlags::DELETE.union(WatchFlags::MOVED_TO)).union(WatchFlags::MASK_ADD);

/// A directory's node id, a descriptor of it, and a name in it.
pub type Entry<'a> = (u64, &'a OPath, &'a CStr);

pub struct Watches {
    tree: Arc<Tree>,
    inotify: OwnedFd,
    limit: usize,
    table: Mutex<Table>,
    changed: Condvar,
}

impl Watches {
    /// `inotify` is a non-blocking instance, which may have `limit` watches.
    pub fn new(tree: Arc<Tree>, inotify: OwnedFd, limit: usize) -> Arc<Self> {
        Arc::new(Self {
            tree,
            inotify,
            limit,
            table: Mutex::default(),
            changed: Condvar::new(),
        })
    }

    pub fn add(&self, node: u64, mask: u32) -> io::Result<()> {
        let table = self.table.lock();
        if !table.has(node) && !table.has_room(caller::pod(), self.limit) {
            return Err(Errno::NOSPC.into());
        }
        drop(table);
        self.watch(node, WatchFlags::from_bits_retain(mask) & CHANGES, 1)
    }

    /// Watches a node's file on the host, and adds `count` to the guest's watches of it.
    fn watch(&self, node: u64, events: WatchFlags, count: u64) -> io::Result<()> {
        let opath = self.tree.readable(node)?;
        let is_dir = self.tree.nodes().get(node).map(|it| it.kind) == Some(FileType::Directory);
        let has_parent = is_dir && !self.tree.nodes().is_export(node);
        let add = |path: String, events| {
            or_as_requester(&opath, || inotify::add_watch(&self.inotify, &path, events))
        };
        let own = || add(path_of(&opath), events | OF_SELF);
        let parent = || has_parent.then(|| add(path_of(&opath) + "/..", OF_PARENT).ok())?;
        let record = |own, count| {
            let (new, mut table) = (
                Descriptors {
                    own,
                    parent: parent(),
                },
                self.table.lock(),
            );
            let is_known = table.descriptors(node) == Some(new);
            if count > 0 || table.has(node) {
                self.close(table.add(node, new, count, caller::pod()));
            }
            is_known
        };
        // Another node's last watch may close a shared descriptor before it is recorded.
        if !record(own()?, count)
            && let Ok(own) = own()
        {
            record(own, 0);
        }
        Ok(())
    }

    fn close(&self, descriptors: Vec<i32>) {
        for descriptor in descriptors {
            // The host ends a watch by itself when the file has gone.
            let _ = inotify::remove_watch(&self.inotify, descriptor);
        }
    }

    pub fn remove(&self, node: u64, count: u64) {
        let mut table = self.table.lock();
        self.close(table.remove(node, count));
        if table.is_empty() {
            self.changed.notify_all();
        }
    }

    pub fn clear(&self) {
        let nodes = self.table.lock().nodes();
        (nodes.into_iter()).for_each(|node| self.remove(node, u64::MAX));
    }

    /// Locks the table, and moves into it the events that the host has queued by now.
    fn drained(&self) -> MutexGuard<'_, Table> {
        let mut table = self.table.lock();
        let bytes = rustix::io::ioctl_fionread(&self.inotify).unwrap_or(0);
        if bytes == 0 {
            return table;
        }
        let len = usize::try_from(bytes).unwrap_or(0) + size_of::<libc::inotify_event>();
        let mut buffer = vec![MaybeUninit::uninit(); len];
        let mut events = inotify::Reader::new(&self.inotify, &mut buffer);
        while let Ok(event) = events.next() {
            let (mask, cookie) = (event.events().bits(), event.cookie());
            table.receive(event.wd(), mask, cookie, event.file_name());
            if events.is_buffer_empty() {
                break;
            }
        }
        if !table.queue.is_empty() || !table.suspects.is_empty() {
            self.changed.notify_one();
        }
        table
    }

    /// Runs for ever: empties the host's queue, whose overflow would cost every watch its events.
    pub fn keep_reading(&self) -> io::Result<Infallible> {
        loop {
            retry_on_intr(|| poll(&mut [PollFd::new(&self.inotify, PollFlags::IN)], None))?;
            drop(self.drained());
        }
    }

    /// Finds out whether a node has been deleted. This never waits for a file system's server.
    fn look_at(&self, node: u64) {
        // If the server holds no descriptor, the host's own `IN_DELETE_SELF` comes.
        let Some(opath) = self.tree.nodes().held(node) else {
            return;
        };
        let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
        match rustix::fs::statx(&opath, c"", flags, StatxFlags::NLINK) {
            Ok(stat) if stat.stx_nlink == 0 => self.drained().deleted(node),
            // A directory may have a new parent.
            _ if !opath.export.needs_flush => drop(self.watch(node, WatchFlags::empty(), 0)),
            _ => {}
        }
    }

    /// Waits for events, and returns them encoded. Returns none if nothing is watched.
    pub fn next_events(&self) -> Vec<u8> {
        let mut reply = Vec::new();
        while reply.is_empty() {
            let mut table = self.table.lock();
            let is_quiet = |it: &mut Table| it.queue.is_empty() && it.suspects.is_empty();
            (self.changed).wait_while(&mut table, |it| is_quiet(it) && !it.is_empty());
            if is_quiet(&mut table) {
                break;
            }
            let suspects = std::mem::take(&mut table.suspects);
            let events = table.queue.take(REPLY_BYTES);
            drop(table);
            suspects.into_iter().for_each(|node| self.look_at(node));
            // The guest learns nothing more of a volume that has been withdrawn.
            let nodes = self.tree.nodes();
            let is_reachable = |node| !nodes.plans(node, |_| true).is_empty();
            let events = events.iter().filter(|event| is_reachable(event.node));
            events.for_each(|event| event.encode(&mut reply));
        }
        reply
    }

    fn changing<T>(
        &self,
        echoes: impl FnOnce() -> Vec<Echo>,
        change: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<T> {
        if self.table.lock().is_empty() {
            return change();
        }
        let (mut echoes, table) = (echoes(), self.table.lock());
        echoes.retain(|echo| table.has(echo.node));
        drop(table);
        if echoes.is_empty() {
            return change();
        }
        let number = self.drained().begin_change(echoes);
        let outcome = change();
        self.drained().end_change(number, outcome.is_ok());
        self.changed.notify_one();
        outcome
    }

    /// Changes a node for the guest, in a way that raises the events in `mask`.
    pub fn changing_node<T>(
        &self,
        node: u64,
        mask: u32,
        change: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<T> {
        let echoes = || {
            let names = self.tree.nodes().names(node).into_iter();
            let places = names.map(|(dir, name)| (dir, Some(name)));
            let places = places.chain([(node, None)]);
            places
                .map(|(node, name)| Echo { node, name, mask })
                .collect()
        };
        self.changing(echoes, change)
    }

    /// Adds, removes or renames these entries for the guest.
    pub fn changing_entries<T>(
        &self,
        entries: &[Entry],
        change: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<T> {
        let of_entry = |&(node, dir, name): &Entry| {
            let status = Status::at(dir, name).ok();
            let file = status.and_then(|status| self.tree.nodes().id_of(&status));
            let file = file.map(|node| Echo {
                node,
                name: None,
                mask: IN_ATTRIB | IN_MOVE_SELF,
            });
            let (name, mask) = (Some(name.into()), IN_CREATE | IN_DELETE | IN_MOVE);
            file.into_iter().chain([Echo { node, name, mask }])
        };
        self.changing(|| entries.iter().flat_map(of_entry).collect(), change)
    }
}
