//! Resolves node ids to the host's files. The node table's lock is never held across a system call.

#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::ffi::CStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use parking_lot::{Mutex, MutexGuard};
use rustix::fs::{AtFlags, FileType, Mode, OFlags, ResolveFlags};
use rustix::io::Errno;
use squeezy_util::share::{MAY_SET_IMMUTABLE, Share};
use virtiofsd::filesystem::Entry;
use virtiofsd::fuse::{ATTR_SUBMOUNT, ROOT_ID};

use crate::attributes::Status;
use crate::caller::or_as_requester;
use crate::export::{Budget, Export, OPath};
use crate::nodes::{Nodes, Plan};

/// `FUSE_ATTR_SHARED_SB`, from our patches: submounts with the same `rdev` share their inodes.
const ATTR_SHARED_SB: u32 = 1 << 17;
/// The export number of the share's root. The supervisor numbers exports from 1.
const ROOT_EXPORT: u64 = 0;
/// An unused file of a volume loses its cached descriptor after one or two such periods.
const AGING_PERIOD: Duration = Duration::from_secs(3);
const PATH_ONLY: OFlags = OFlags::PATH.union(OFlags::NOFOLLOW);

/// Refuses a name that is not a single directory entry.
pub fn check_name(name: &CStr) -> io::Result<&CStr> {
    match name.to_bytes() {
        b"" | b"." | b".." => Err(Errno::INVAL.into()),
        bytes if bytes.contains(&b'/') => Err(Errno::INVAL.into()),
        _ => Ok(name),
    }
}

fn open_entry(dir: &OPath, name: &CStr) -> io::Result<(OwnedFd, Status)> {
    let name = check_name(name)?;
    let open = || rustix::fs::openat(dir, name, PATH_ONLY, Mode::empty());
    let fd = or_as_requester(dir, open)?;
    let status = Status::of(&fd)?;
    Ok((fd, status))
}

pub struct Tree {
    pub share: Share,
    root: Arc<OPath>,
    budget: Arc<Budget>,
    nodes: Mutex<Nodes>,
}

impl Tree {
    pub fn new(path: impl AsRef<Path>, share: Share, budget: Arc<Budget>) -> io::Result<Self> {
        let fd = rustix::fs::open(path.as_ref(), PATH_ONLY, Mode::empty())?;
        let status = Status::of(&fd)?;
        let root = Export::new(ROOT_EXPORT, &fd, budget.clone(), false)?.adopt(fd, status.mount());
        Ok(Self {
            share,
            nodes: Nodes::new(root.clone(), &status, budget.cached).into(),
            root,
            budget,
        })
    }

    pub fn nodes(&self) -> MutexGuard<'_, Nodes> {
        self.nodes.lock()
    }

    /// How long the guest may cache a file's attributes and directory entry.
    pub fn timeout(&self) -> Duration {
        match self.share {
            Share::Images => Duration::from_secs(24 * 60 * 60),
            Share::Volumes => Duration::from_secs(1),
        }
    }

    /// Opens a plan's target, if each name on the way still refers to the same file.
    fn follow(&self, plan: Plan) -> io::Result<Arc<OPath>> {
        let mut steps = plan.steps.into_iter();
        steps.try_fold(plan.start, |dir, (id, name)| {
            let (fd, status) = open_entry(&dir, &name).map_err(|error| match error.kind() {
                io::ErrorKind::NotFound => Errno::STALE.into(),
                _ => error,
            })?;
            let opath = dir.export.adopt(fd, status.mount());
            let mut nodes = self.nodes();
            if !nodes.get(id).is_some_and(|node| node.is(&status)) {
                return Err(Errno::STALE.into());
            }
            nodes.cache(id, opath.clone());
            Ok(opath)
        })
    }

    /// Opens a node as a descriptor that `wanted` accepts. Returns `None` if there is no plan.
    fn opath(&self, id: u64, wanted: impl Fn(&OPath) -> bool) -> Option<io::Result<Arc<OPath>>> {
        let plans = self.nodes().plans(id, &wanted);
        // The path may cross into a read-only mount.
        let check = |opath: Arc<OPath>| wanted(&opath).then_some(opath).ok_or(Errno::ROFS.into());
        let mut outcome = None;
        for plan in plans {
            if outcome.insert(self.follow(plan).and_then(check)).is_ok() {
                break;
            }
        }
        outcome
    }

    fn writable_through(&self, export: u64, id: u64) -> Option<Arc<OPath>> {
        let wanted = |opath: &OPath| opath.is_writable && opath.export.number == export;
        self.opath(id, wanted)?.ok()
    }

    /// A descriptor of a node, through any export.
    pub fn readable(&self, id: u64) -> io::Result<Arc<OPath>> {
        let opath = self.opath(id, |_| true);
        let opath = opath.unwrap_or_else(|| Err(Errno::STALE.into()));
        opath.or_else(|error| self.nodes().held(id).ok_or(error))
    }

    /// A descriptor of a node, through a writable export.
    pub fn writable(&self, id: u64) -> io::Result<Arc<OPath>> {
        let Some(nearest) = self.opath(id, |opath| opath.is_writable) else {
            return self.readable(id).and(Err(Errno::ROFS.into()));
        };
        nearest.or_else(|error| {
            let mut numbers = self.nodes().exports().into_iter();
            let other = numbers.find_map(|number| self.writable_through(number, id));
            other.ok_or(error)
        })
    }

    /// Like [`Self::writable`], but prefers an export that may set the immutable flag.
    pub fn writable_for_flags(&self, id: u64) -> io::Result<Arc<OPath>> {
        let wanted = |opath: &OPath| opath.is_writable && opath.export.may_set_immutable;
        let best = self.opath(id, wanted).and_then(Result::ok);
        best.map_or_else(|| self.writable(id), Ok)
    }

    /// Whether a directory, or one above it, has lost the name by which the guest found it.
    pub fn has_moved(&self, mut id: u64) -> bool {
        // Renames on the host can leave a cycle in the recorded names.
        let mut seen = BTreeSet::new();
        while seen.insert(id) {
            let last_name = self.nodes().last_name(id);
            let Some((dir, name)) = last_name else {
                return false;
            };
            // The export that led to that directory may have gone.
            let Ok(opath) = self.readable(dir) else {
                return !self.nodes().is_export(id);
            };
            let is_same = |status| self.nodes().get(id).is_some_and(|node| node.is(&status));
            if !Status::at(&opath, &name).is_ok_and(is_same) {
                return true;
            }
            id = dir;
        }
        true
    }

    /// Descriptors of two nodes through one export, as a link or a rename needs.
    pub fn writable_pair(&self, one: u64, other: u64) -> io::Result<(Arc<OPath>, Arc<OPath>)> {
        let pair = (self.writable(one)?, self.writable(other)?);
        if pair.0.export.number == pair.1.export.number {
            return Ok(pair);
        }
        let numbers = self.nodes().exports();
        let common = numbers.into_iter().find_map(|number| {
            let first = self.writable_through(number, one)?;
            Some((first, self.writable_through(number, other)?))
        });
        common.ok_or(Errno::XDEV.into())
    }

    pub fn lookup(&self, dir: u64, name: &CStr) -> io::Result<Entry> {
        if dir == ROOT_ID {
            return self.lookup_export(name);
        }
        self.lookup_in(dir, &*self.readable(dir)?, name)
    }

    /// Looks a name up in the node `dir`, to which `opath` leads.
    pub fn lookup_in(&self, dir: u64, opath: &OPath, name: &CStr) -> io::Result<Entry> {
        let (fd, status) = open_entry(opath, name)?;
        let child = opath.export.adopt(fd, status.mount());
        let mut entry = self.enter(child, &status, Some((dir, name)));
        // A btrfs subvolume has its own inode numbers, though it is not a mount.
        let device = self.nodes().get(dir).map(|dir| dir.identity.device);
        if status.kind() == FileType::Directory && device != Some(status.identity().device) {
            self.make_submount(&mut entry, &status);
        }
        Ok(entry)
    }

    /// Counts a lookup of a file, and returns the FUSE entry for it.
    pub fn enter(&self, opath: Arc<OPath>, status: &Status, name: Option<(u64, &CStr)>) -> Entry {
        let attr = status.for_guest(&opath);
        Entry {
            inode: self.nodes().found(opath, status, name),
            generation: 0,
            attr,
            attr_timeout: self.timeout(),
            entry_timeout: self.timeout(),
        }
    }

    fn lookup_export(&self, name: &CStr) -> io::Result<Entry> {
        // The supervisor sets an export up under another name, and then renames it.
        let number = name.to_str().ok().and_then(|name| name.parse().ok());
        let number: u64 = number.ok_or(Errno::NOENT)?;
        let (fd, status) = open_entry(&self.root, name)?;
        let known = (self.nodes().root_of(number)).map(|(_, root)| root.export.clone());
        let new = || {
            let mark = format!("{number}{MAY_SET_IMMUTABLE}");
            let is_marked = rustix::fs::statat(&self.root, mark, AtFlags::empty()).is_ok();
            Export::new(number, &fd, self.budget.clone(), is_marked)
        };
        let export = known.map_or_else(new, Ok)?;
        let root = export.adopt(fd, status.mount());
        let attr = status.for_guest(&root);
        let mut entry = Entry {
            inode: self.nodes().found_export(root, &status),
            generation: 0,
            attr,
            attr_timeout: self.timeout(),
            // The guest then drops the name as soon as nothing is mounted on it.
            entry_timeout: Duration::ZERO,
        };
        self.make_submount(&mut entry, &status);
        // The export may have been unmounted before it was in the table.
        if !self.is_mounted(number) {
            self.drop_withdrawn();
        }
        Ok(entry)
    }

    /// Marks an entry as a submount. A layer or an upper directory is reached by one export alone,
    /// so it gets its own superblock, which is freed with the export.
    fn make_submount(&self, entry: &mut Entry, status: &Status) {
        entry.attr.flags |= ATTR_SUBMOUNT;
        entry.attr.rdev = status.identity().device;
        if self.share == Share::Volumes || status.kind() != FileType::Directory {
            entry.attr.flags |= ATTR_SHARED_SB;
        }
    }

    /// On NFS, closes the cached descriptors of an entry that is about to be unlinked or replaced.
    pub fn close_cached(&self, dir: &OPath, name: &CStr) {
        if dir.export.has_silly_rename
            && let Ok(status) = Status::at(dir, name)
            && status.kind() != FileType::Directory
        {
            let other = self.nodes().uncache(&status);
            (other.iter().chain([&dir.export])).for_each(|export| export.close_now());
        }
    }

    /// Notes where a file is after a rename.
    pub fn renamed(&self, dir: u64, opath: &OPath, name: &CStr) {
        if let Ok(status) = Status::at(opath, name) {
            self.nodes().name(&status, dir, name);
        }
    }

    fn is_mounted(&self, number: u64) -> bool {
        // This stops at the mount point, so it never waits for the export's file system.
        let (name, within) = (number.to_string(), ResolveFlags::NO_XDEV);
        let found = rustix::fs::openat2(self.root.as_fd(), name, PATH_ONLY, Mode::empty(), within);
        number == ROOT_EXPORT || !matches!(found, Err(Errno::NOENT))
    }

    fn drop_withdrawn(&self) {
        let mut gone = self.nodes().exports();
        gone.retain(|number| !self.is_mounted(*number));
        let mut nodes = self.nodes();
        let roots = Vec::from_iter(gone.into_iter().filter_map(|number| nodes.root_of(number)));
        for (_, root) in &roots {
            root.export.is_withdrawn.store(true, Relaxed);
        }
        let is_current =
            |opath: &OPath| opath.is_writable && !opath.export.is_withdrawn.load(Relaxed);
        for (id, root) in roots {
            // Keep a withdrawn export if it has open files, which may be unlinked and another
            // pod's, and a live writable export already gives the guest the same directory.
            let is_needed = root.is_writable && root.export.has_open_files();
            if !is_needed || nodes.plans(id, is_current).is_empty() {
                nodes.withdraw(root.export.number);
            }
        }
    }

    /// Runs for ever: drops each export that the supervisor unmounts, even if the guest still holds
    /// its nodes.
    pub fn watch_exports(&self, mount_table: &File) -> io::Result<Infallible> {
        let epoll = Epoll::new(EpollCreateFlags::empty())?;
        let changes = EpollFlags::EPOLLPRI | EpollFlags::EPOLLET;
        epoll.add(mount_table, EpollEvent::new(changes, 0))?;
        loop {
            match epoll.wait(&mut [EpollEvent::empty()], EpollTimeout::NONE) {
                Ok(_) | Err(nix::errno::Errno::EINTR) => self.drop_withdrawn(),
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// Runs for ever: closes the cached descriptors of unused files.
    pub fn keep_aging(&self) -> ! {
        loop {
            std::thread::sleep(AGING_PERIOD);
            let mut nodes = self.nodes();
            if !nodes.age() {
                nodes.file_cached.clone().wait(&mut nodes);
            }
        }
    }
}
