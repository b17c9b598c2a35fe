//! Exports, the `O_PATH` descriptors opened through them, and the budget of file descriptors.

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use rustix::fs::{AtFlags, CWD, Mode, OFlags, StatxFlags};
use rustix::io::Errno;

use crate::caller::{self, or_as_requester};

/// A pod may have this many descriptors for open files, however many other pods have taken.
const MIN_OPEN: usize = 32;
/// While this many of an export's descriptors wait to be closed, [`Export::adopt`] waits.
const MAX_CLOSING: usize = 256;
/// How long the closing thread waits for a batch of descriptors to gather.
const CLOSING_PERIOD: Duration = Duration::from_millis(5);

/// How the server's limit on open files is divided. An eighth is left for the exports' roots and for
/// requests under way.
pub struct Budget {
    /// For nodes that the guest has looked up but not opened.
    pub cached: usize,
    /// For files that the guest has open.
    open: usize,
    in_use: Mutex<InUse>,
}

#[derive(Default)]
struct InUse {
    all: usize,
    by_pod: HashMap<i32, usize>,
}

impl Budget {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self {
            // Each cached descriptor pins a dentry and an inode in the host's memory.
            cached: (limit / 8).min(16 << 10),
            open: limit / 4 * 3,
            in_use: Mutex::default(),
        })
    }
}

/// A host file or directory that the guest may see, mounted in the share's root.
pub struct Export {
    pub number: u64,
    is_writable: bool,
    /// The mount's id. All submounts of an export are read-only.
    mount: u64,
    /// True once the supervisor has unmounted it.
    pub is_withdrawn: AtomicBool,
    /// True if its file system may report an error only when a file is closed, as NFS does.
    pub needs_flush: bool,
    /// True if it is on a tmpfs, whose files take the host's memory.
    pub is_in_memory: bool,
    /// True on NFS, where unlinking a file that has an open descriptor only renames it.
    pub has_silly_rename: bool,
    /// True if the guest may change the flags "immutable" and "append only" through it.
    pub may_set_immutable: bool,
    budget: Arc<Budget>,
    in_use: AtomicUsize,
    /// Held while a batch of descriptors is closed.
    batch: Mutex<()>,
    closing: Mutex<Closing>,
    has_room: Condvar,
}

#[derive(Default)]
struct Closing {
    waiting: Vec<OwnedFd>,
    has_thread: bool,
}

fn mount_of(fd: &OwnedFd) -> io::Result<u64> {
    let stat = || rustix::fs::statx(fd, "", AtFlags::EMPTY_PATH, StatxFlags::MNT_ID);
    Ok(or_as_requester(fd, stat)?.stx_mnt_id)
}

impl Export {
    pub fn new(
        number: u64,
        root: &OwnedFd,
        budget: Arc<Budget>,
        may_set_immutable: bool,
    ) -> io::Result<Arc<Self>> {
        let local = [
            libc::EXT4_SUPER_MAGIC,
            libc::XFS_SUPER_MAGIC,
            libc::BTRFS_SUPER_MAGIC,
            libc::TMPFS_MAGIC,
        ];
        let fs = rustix::fs::fstatfs(root)?;
        Ok(Arc::new(Self {
            number,
            is_writable: fs.f_flags.cast_unsigned() & libc::ST_RDONLY == 0,
            mount: mount_of(root)?,
            is_withdrawn: AtomicBool::new(false),
            needs_flush: !local.contains(&fs.f_type),
            is_in_memory: fs.f_type == libc::TMPFS_MAGIC,
            has_silly_rename: fs.f_type == libc::NFS_SUPER_MAGIC,
            may_set_immutable,
            budget,
            in_use: AtomicUsize::new(0),
            batch: Mutex::default(),
            closing: Mutex::default(),
            has_room: Condvar::new(),
        }))
    }

    /// Reserves descriptors for a file that the requester has open. A pod gets four fifths of what
    /// other pods have left, so the pod with the most descriptors is refused first.
    pub fn reserve(self: &Arc<Self>, count: usize) -> io::Result<Reserved> {
        let (pod, mut in_use) = (caller::pod(), self.budget.in_use.lock());
        let own = in_use.by_pod.get(&pod).unwrap_or(&0) + count;
        if own > MIN_OPEN && in_use.all + count + own / 4 > self.budget.open {
            return Err(Errno::NFILE.into());
        }
        in_use.by_pod.insert(pod, own);
        in_use.all += count;
        self.in_use.fetch_add(count, Relaxed);
        Ok(Reserved {
            export: self.clone(),
            pod,
            count,
        })
    }

    pub fn has_open_files(&self) -> bool {
        self.in_use.load(Relaxed) > 0
    }

    /// Wraps a descriptor that was opened through this export, on the mount with the id `mount`.
    pub fn adopt(self: &Arc<Self>, fd: OwnedFd, mount: u64) -> Arc<OPath> {
        let is_behind = |closing: &mut Closing| closing.waiting.len() >= MAX_CLOSING;
        (self.has_room).wait_while(&mut self.closing.lock(), is_behind);
        Arc::new(OPath {
            fd: Some(fd),
            is_writable: self.is_writable && mount == self.mount,
            export: self.clone(),
        })
    }

    /// Closes a descriptor on another thread. The last close of an unlinked file waits for the file
    /// system, which may be frozen.
    fn close_later(self: &Arc<Self>, fd: OwnedFd) {
        let mut closing = self.closing.lock();
        closing.waiting.push(fd);
        if !closing.has_thread {
            let export = self.clone();
            let spawned = std::thread::Builder::new().spawn(move || export.close_batches());
            closing.has_thread = spawned.is_ok();
            if !closing.has_thread {
                closing.waiting.clear();
            }
        }
    }

    fn close_batches(&self) {
        loop {
            std::thread::sleep(CLOSING_PERIOD);
            let _batch = self.batch.lock();
            let mut closing = self.closing.lock();
            let batch = std::mem::take(&mut closing.waiting);
            closing.has_thread = !batch.is_empty();
            drop(closing);
            self.has_room.notify_all();
            if batch.is_empty() {
                return;
            }
        }
    }

    /// Closes the descriptors that are waiting to be closed, and waits for any batch under way.
    pub fn close_now(&self) {
        let _batch = self.batch.lock();
        let _closed = std::mem::take(&mut self.closing.lock().waiting);
        self.has_room.notify_all();
    }
}

/// A reservation of descriptors, which counts against a pod until it is dropped.
pub struct Reserved {
    export: Arc<Export>,
    pod: i32,
    count: usize,
}

impl Drop for Reserved {
    fn drop(&mut self) {
        self.export.in_use.fetch_sub(self.count, Relaxed);
        let mut in_use = self.export.budget.in_use.lock();
        in_use.all -= self.count;
        let own = in_use.by_pod.remove(&self.pod).unwrap_or(0);
        if own > self.count {
            in_use.by_pod.insert(self.pod, own - self.count);
        }
    }
}

/// An `O_PATH` descriptor of a file, with the export that it goes through. Dropping it never blocks.
pub struct OPath {
    /// This is `None` only during `drop`.
    fd: Option<OwnedFd>,
    pub is_writable: bool,
    pub export: Arc<Export>,
}

impl AsFd for OPath {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_ref().expect("the descriptor is open").as_fd()
    }
}

impl Drop for OPath {
    fn drop(&mut self) {
        if let Some(fd) = self.fd.take() {
            self.export.close_later(fd);
        }
    }
}

/// A path to a descriptor's file, for calls that take no `O_PATH` descriptor.
pub fn path_of(fd: impl AsFd) -> String {
    // The server's working directory is /proc/self/fd, but a test's is not.
    let dir = if cfg!(test) { "/proc/self/fd/" } else { "" };
    format!("{dir}{}", fd.as_fd().as_raw_fd())
}

/// Opens a descriptor's file anew. It must be a regular file or a directory.
pub fn reopen(fd: impl AsFd, flags: OFlags) -> io::Result<OwnedFd> {
    let open = || rustix::fs::openat(CWD, path_of(&fd), flags, Mode::empty());
    Ok(or_as_requester(&fd, open)?)
}

#[cfg(test)]
mod tests {
    use virtiofsd::fuse::InHeader;

    use super::*;

    #[test]
    fn a_pod_that_takes_all_it_can_leaves_some_for_the_next() {
        let (budget, root) = (Budget::new(4000), std::fs::File::open("/").unwrap().into());
        let export = Export::new(1, &root, budget, false).unwrap();
        let take_all = |pid| {
            let header = InHeader {
                pid,
                ..Default::default()
            };
            caller::set_requester(header.into());
            Vec::from_iter(std::iter::from_fn(|| export.reserve(1).ok()))
        };
        let (first, second, third) = (take_all(1), take_all(2), take_all(3));
        assert_eq!([first.len(), second.len(), third.len()], [2400, 480, 96]);
        let small = [5, 6, 7].map(take_all);
        assert_eq!(small.each_ref().map(Vec::len), [MIN_OPEN; 3]);
        drop((first, second, third, small));
        assert_eq!(take_all(4).len(), 2400);
    }
}
