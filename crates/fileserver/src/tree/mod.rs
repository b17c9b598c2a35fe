//! Finds the guest's nodes on the host. The table's lock is never held across a system call.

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
use std::time::{Duration, Instant};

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

/// `FUSE_ATTR_SHARED_SB` of the kernel series: submounts with the same `rdev` share their inodes.
const ATTR_SHARED_SB: u32 = 1 << 17;
/// The number that the share's root has as an export. The supervisor's start at 1.
const ROOT_EXPORT: u64 = 0;
/// A volume's file that is not in use loses its descriptor after one or two of these.
const AGING_PERIOD: Duration = Duration::from_secs(3);
const PATH_ONLY: OFlags = OFlags::PATH.union(OFlags::NOFOLLOW);

/// Refuses a name that is not that of one entry in a directory.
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

    /// How long the guest may go by what it has been told of a file.
    pub fn timeout(&self) -> Duration {
        match self.share {
            Share::Images => Duration::from_secs(24 * 60 * 60),
            Share::Volumes => Duration::from_secs(1),
        }
    }

    /// Opens what a plan leads to, if the names on its way still belong to the same files.
    fn follow(&self, plan: Plan) -> io::Result<Arc<OPath>> {
        plan.steps
            .into_iter()
            .try_fold(plan.start, |dir, (id, name)| {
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

    /// Opens a node by a route that is `wanted`. Returns `None` if no such route leads towards it.
    fn opath(&self, id: u64, wanted: impl Fn(&OPath) -> bool) -> Option<io::Result<Arc<OPath>>> {
        let plans = self.nodes().plans(id, &wanted);
        // The way may cross into a read-only mount.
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
        (self.opath(id, |opath| {
            opath.is_writable && opath.export.number == export
        }))?
        .ok()
    }

    /// A descriptor of a node, for looking at it.
    pub fn readable(&self, id: u64) -> io::Result<Arc<OPath>> {
        let opath = self.opath(id, |_| true);
        let opath = opath.unwrap_or_else(|| Err(Errno::STALE.into()));
        opath.or_else(|error| self.nodes().held(id).ok_or(error))
    }

    /// A descriptor of a node, for changing it.
    pub fn writable(&self, id: u64) -> io::Result<Arc<OPath>> {
        let Some(nearest) = self.opath(id, |opath| opath.is_writable) else {
            return self.readable(id).and(Err(Errno::ROFS.into()));
        };
        nearest.or_else(|error| {
            let numbers = self.nodes().exports();
            let other = numbers
                .into_iter()
                .find_map(|number| self.writable_through(number, id));
            other.ok_or(error)
        })
    }

    /// The same, through an export that may set a file immutable if any that leads to it may.
    pub fn most_writable(&self, id: u64) -> io::Result<Arc<OPath>> {
        let best = self.opath(id, |opath| {
            opath.is_writable && opath.export.may_set_immutable
        });
        best.and_then(Result::ok)
            .map_or_else(|| self.writable(id), Ok)
    }

    /// Whether a directory, or one above it, has lost the name by which the guest found it.
    pub fn has_moved(&self, mut id: u64) -> bool {
        // Renames on the host can leave the names in a circle.
        let mut seen = BTreeSet::new();
        while seen.insert(id) {
            let place = self.nodes().place_of(id);
            let Some((dir, name)) = place else {
                return false;
            };
            // The export that led to that directory may have gone.
            let Ok(opath) = self.readable(dir) else {
                return !self.nodes().is_export(id);
            };
            let is_it = |status| self.nodes().get(id).is_some_and(|node| node.is(&status));
            if !Status::at(&opath, &name).is_ok_and(is_it) {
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
            Some((
                self.writable_through(number, one)?,
                self.writable_through(number, other)?,
            ))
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
        let mut entry = self.enter(
            opath.export.adopt(fd, status.mount()),
            &status,
            Some((dir, name)),
        );
        // A subvolume of btrfs has its own inode numbers, though it is no mount.
        let device = self.nodes().get(dir).map(|dir| dir.identity.device);
        if status.kind() == FileType::Directory && device != Some(status.identity().device) {
            self.make_submount(&mut entry, &status);
        }
        Ok(entry)
    }

    /// Counts a lookup of a file, and describes it.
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
        let known = self
            .nodes()
            .root_of(number)
            .map(|(_, root)| root.export.clone());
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
        // It may have gone before the table had it.
        if !self.is_mounted(number) {
            self.drop_withdrawn();
        }
        Ok(entry)
    }

    /// Has the guest mount an entry. A layer or an upper directory is reached by one export alone,
    /// and gets a superblock that goes with it.
    fn make_submount(&self, entry: &mut Entry, status: &Status) {
        entry.attr.flags |= ATTR_SUBMOUNT;
        entry.attr.rdev = status.identity().device;
        if self.share == Share::Volumes || status.kind() != FileType::Directory {
            entry.attr.flags |= ATTR_SHARED_SB;
        }
    }

    /// Closes the descriptors that would keep an entry from being removed or replaced.
    pub fn let_go(&self, dir: &OPath, name: &CStr) {
        if dir.export.keeps_held_files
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
            // Another pod may have opened files through it that have no name to find them by. It
            // then stays for as long as it gives the guest nothing more than other exports do.
            let is_needed = root.is_writable && root.export.has_open_files();
            if !is_needed || nodes.plans(id, is_current).is_empty() {
                nodes.withdraw(root.export.number);
            }
        }
    }

    /// Lets go of each export as the supervisor unmounts it, whatever the guest still holds, and of
    /// the files of volumes as they fall out of use.
    pub fn keep_letting_go(&self, mount_table: &File) -> io::Result<Infallible> {
        let epoll = Epoll::new(EpollCreateFlags::empty())?;
        let changes = EpollFlags::EPOLLPRI | EpollFlags::EPOLLET;
        epoll.add(mount_table, EpollEvent::new(changes, 0))?;
        let mut aged = Instant::now();
        loop {
            let mut timeout = EpollTimeout::NONE;
            if self.share == Share::Volumes {
                if aged.elapsed() >= AGING_PERIOD {
                    self.nodes().age();
                    aged = Instant::now();
                }
                let left = AGING_PERIOD.saturating_sub(aged.elapsed()) + Duration::from_millis(1);
                timeout = left.try_into().map_err(io::Error::other)?;
            }
            match epoll.wait(&mut [EpollEvent::empty()], timeout) {
                Ok(0) => {}
                Ok(_) | Err(nix::errno::Errno::EINTR) => self.drop_withdrawn(),
                Err(error) => return Err(error.into()),
            }
        }
    }
}
