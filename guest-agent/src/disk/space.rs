//! Keeps the disks within the host's free space.
//!
//! A disk is sparse, so ext4 would accept writes that the host has no room for, and lose them
//! later. A thread for each of the host's file systems therefore has ext4 reserve all of a disk's
//! free blocks but those that the host could store.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::{Duration, Instant};

use rustix::fs::fstatfs;
use rustix::mount::{FsPickFlags, fsconfig_reconfigure, fsconfig_set_flag, fspick};
use slog::warn;
use squeezy_logging::root;
use squeezy_protocol::Size;

use super::ext4::BLOCK;
use super::{Disk, Usage, holes};

/// With less room than this, writers could use it up between two looks.
const LITTLE_ROOM: Size = Size::mib(4 << 10);
/// What is left for bitmaps and journals, which take space on the host and none in ext4.
const MARGIN: Size = Size::mib(8);
const LOOK_PERIOD: Duration = Duration::from_secs(1);
const LOOK_PERIOD_WHEN_TIGHT: Duration = Duration::from_millis(200);
/// How often a disk in use is settled.
const SETTLE_PERIOD: Duration = Duration::from_secs(5);

/// The host's file system that a disk's file is on.
#[derive(Clone, Copy)]
pub struct Host {
    pub size: Size,
    /// How much the disks may add to it.
    room: Size,
}

pub fn of_host(file: &File) -> io::Result<Host> {
    let fs = fstatfs(file)?;
    let bytes = |blocks: u64| Size::new(blocks.saturating_mul(fs.f_frsize.unsigned_abs()));
    let (size, free) = match fs.f_blocks {
        // It has no limit, as ramfs has none.
        0 => (Size::MAX, Size::MAX),
        blocks => (bytes(blocks), bytes(fs.f_bavail)),
    };
    let room = free - MARGIN;
    Ok(Host { size, room })
}

/// What the thread knows of one disk.
struct Watched {
    disk: Weak<Disk>,
    usage: Usage,
    /// When it was first seen to differ from what the host has.
    unsettled_since: Option<Instant>,
    reserved: u64,
    discards_at_once: bool,
}

impl Watched {
    fn settle_if_due(&mut self, disk: &Disk, is_tight: bool) -> io::Result<()> {
        let is_due = |since: &mut Instant| is_tight || since.elapsed() >= SETTLE_PERIOD;
        (self.unsettled_since.take_if(is_due)).map_or(Ok(()), |_| holes::settle(disk))
    }

    /// Reads how full the disk is. Returns whether that has changed.
    fn look(&mut self, disk: &Disk) -> io::Result<bool> {
        let (old, new) = (self.usage, disk.usage()?);
        let has_changed = old != new;
        self.usage = new;
        if has_changed {
            self.unsettled_since.get_or_insert_with(Instant::now);
        }
        Ok(has_changed)
    }

    /// Lets the disk grow by `room` from where it was at the last look.
    fn allow(&mut self, disk: &Disk, room: Size, is_tight: bool) -> io::Result<()> {
        let room = room.bytes() / u64::from(BLOCK);
        // ext4 itself needs a few blocks in reserve, to split extents.
        let reserved = self.usage.free_blocks.saturating_sub(room).max(1024);
        if reserved.abs_diff(self.reserved) > room / 256 {
            disk.tune("reserved_clusters", reserved)?;
            self.reserved = reserved;
        }
        // Blocks that are freed can be used again at once, so the host must get them back first.
        if is_tight != self.discards_at_once {
            let flags = FsPickFlags::FSPICK_EMPTY_PATH | FsPickFlags::FSPICK_CLOEXEC;
            let fs = fspick(&disk.dir, "", flags)?;
            fsconfig_set_flag(&fs, if is_tight { "discard" } else { "nodiscard" })?;
            fsconfig_reconfigure(&fs)?;
            self.discards_at_once = is_tight;
        }
        Ok(())
    }
}

/// For each of the host's file systems that has a thread, the disks that it has yet to pick up.
fn arrivals() -> MutexGuard<'static, BTreeMap<u64, Vec<Watched>>> {
    static BY_DEVICE: Mutex<BTreeMap<u64, Vec<Watched>>> = Mutex::new(BTreeMap::new());
    BY_DEVICE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Limits a new disk, and keeps doing so for as long as it lasts.
pub fn watch(disk: &Arc<Disk>) -> io::Result<()> {
    let mut watched = Watched {
        disk: Arc::downgrade(disk),
        usage: Usage::default(),
        unsettled_since: None,
        reserved: 0,
        discards_at_once: false,
    };
    let (room, device) = (of_host(&disk.file)?.room, disk.file.metadata()?.dev());
    watched.look(disk)?;
    watched.allow(disk, room, room < LITTLE_ROOM)?;
    let mut arrivals = arrivals();
    if !arrivals.contains_key(&device) {
        std::thread::Builder::new().spawn(move || keep_watching(device, room < LITTLE_ROOM))?;
    }
    arrivals.entry(device).or_default().push(watched);
    Ok(())
}

fn keep_watching(device: u64, mut is_tight: bool) {
    let (mut all, mut last_error) = (Vec::new(), None);
    loop {
        std::thread::sleep(if is_tight {
            LOOK_PERIOD_WHEN_TIGHT
        } else {
            LOOK_PERIOD
        });
        let mut arrivals = arrivals();
        all.append(arrivals.entry(device).or_default());
        all.retain(|watched| watched.disk.strong_count() > 0);
        if all.is_empty() {
            arrivals.remove(&device);
            return;
        }
        drop(arrivals);
        let error = look_at_all(&mut all, &mut is_tight).err();
        // The same error each second would fill the log.
        if let Some(error) = error
            .as_ref()
            .filter(|error| Some(error.kind()) != last_error)
        {
            warn!(root(), "scratch disks not settled"; "cause" => %error);
        }
        last_error = error.map(|error| error.kind());
    }
}

/// Does a step for each disk that is still there. One's failure stops no other.
fn for_each(
    all: &mut [Watched],
    mut step: impl FnMut(&mut Watched, &Disk) -> io::Result<()>,
) -> io::Result<()> {
    let mut outcome = Ok(());
    for watched in all {
        if let Some(disk) = watched.disk.upgrade() {
            outcome = outcome.and(step(watched, &disk));
        }
    }
    outcome
}

fn look_at_all(all: &mut [Watched], is_tight: &mut bool) -> io::Result<()> {
    let settled = for_each(all, |watched, disk| watched.settle_if_due(disk, *is_tight));
    let (mut writers, mut unstored) = (0, 0);
    let looked = for_each(all, |watched, disk| {
        writers += u64::from(watched.look(disk)?);
        if watched.unsettled_since.is_some() {
            unstored += disk.unstored(watched.usage)?;
        }
        Ok(())
    });
    let Some(any) = all.iter().find_map(|watched| watched.disk.upgrade()) else {
        return Ok(());
    };
    let room = of_host(&any.file)?.room - Size::new(unstored);
    drop(any);
    *is_tight = room < LITTLE_ROOM;
    let share = Size::new(room.bytes() / if *is_tight { writers.max(1) } else { 1 });
    let allowed = for_each(all, |watched, disk| watched.allow(disk, share, *is_tight));
    settled.and(looked).and(allowed)
}
