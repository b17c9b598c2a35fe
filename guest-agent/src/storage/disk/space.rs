//! Has each disk show the host's free space as its own, and give back what its files have freed.
//!
//! A thread for each of the host's file systems has ext4 reserve all of a disk's free blocks but
//! those that the host could store. No write depends on that: the kernel asks the host itself.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use rustix::fs::fstatfs;
use slog::warn;
use squeezy_logging::root;
use squeezy_util::Size;

use super::ext4::BLOCK;
use super::{Disk, Usage, holes};

/// With less room than this, what is freed goes back to the host at once.
const LITTLE_ROOM: Size = Size::mib(4 << 10);
/// What is left for bitmaps, which take space on the host and none in ext4.
const MARGIN: Size = Size::mib(8);
const LOOK_PERIOD: Duration = Duration::from_secs(1);
/// How often a disk in use is settled.
const TRIM_PERIOD: Duration = Duration::from_secs(5);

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
    changed_since: Option<Instant>,
    reserved: u64,
    /// A settling takes long, so it has a thread of its own and holds up no look.
    trimming: Option<JoinHandle<io::Result<()>>>,
    discards_at_once: bool,
}

impl Watched {
    /// Starts to settle the disk if that is due. An error is that of the last trimming.
    fn trim_if_due(&mut self, disk: &Arc<Disk>, is_tight: bool) -> io::Result<()> {
        if let Some(ended) = self.trimming.take_if(|thread| thread.is_finished()) {
            ended.join().unwrap_or(Ok(()))?;
        }
        let has_waited = |since: Instant| is_tight || since.elapsed() >= TRIM_PERIOD;
        let must_switch = is_tight != self.discards_at_once;
        if self.trimming.is_none() && (must_switch || self.changed_since.is_some_and(has_waited)) {
            let disk = disk.clone();
            self.trimming = Some(std::thread::Builder::new().spawn(move || {
                if must_switch {
                    holes::discard_at_once(&disk, is_tight)?;
                }
                holes::sync_and_trim(&disk, false)
            })?);
            (self.changed_since, self.discards_at_once) = (None, is_tight);
        }
        Ok(())
    }

    /// Reads how full the disk is.
    fn look(&mut self, disk: &Disk) -> io::Result<()> {
        let usage = disk.usage()?;
        if std::mem::replace(&mut self.usage, usage) != usage {
            self.changed_since.get_or_insert_with(Instant::now);
        }
        Ok(())
    }

    /// Lets the disk grow by `room` from where it was at the last look.
    fn allow(&mut self, disk: &Disk, room: Size) -> io::Result<()> {
        let room = room.bytes() / u64::from(BLOCK);
        // ext4 itself needs a few blocks in reserve, to split extents.
        let reserved = self.usage.free_blocks.saturating_sub(room).max(1024);
        if reserved.abs_diff(self.reserved) > room / 256 {
            disk.tune("reserved_clusters", reserved)?;
            self.reserved = reserved;
        }
        Ok(())
    }
}

/// The disks that a thread has yet to pick up, by the device of the file system that it watches.
fn arrivals() -> MutexGuard<'static, BTreeMap<u64, Vec<Watched>>> {
    static BY_DEVICE: Mutex<BTreeMap<u64, Vec<Watched>>> = Mutex::new(BTreeMap::new());
    BY_DEVICE.lock()
}

/// Limits a new disk, and keeps doing so for as long as it lasts.
pub fn watch(disk: &Arc<Disk>) -> io::Result<()> {
    let (room, device) = (of_host(&disk.file)?.room, disk.file.metadata()?.dev());
    let is_tight = room < LITTLE_ROOM;
    let mut watched = Watched {
        disk: Arc::downgrade(disk),
        usage: Usage::default(),
        changed_since: None,
        reserved: 0,
        trimming: None,
        discards_at_once: is_tight,
    };
    if is_tight {
        holes::discard_at_once(disk, true)?;
    }
    watched.look(disk)?;
    watched.allow(disk, room)?;
    let mut arrivals = arrivals();
    if !arrivals.contains_key(&device) {
        std::thread::Builder::new().spawn(move || keep_watching(device))?;
    }
    arrivals.entry(device).or_default().push(watched);
    Ok(())
}

fn keep_watching(device: u64) {
    let (mut all, mut last_error) = (Vec::new(), None);
    loop {
        std::thread::sleep(LOOK_PERIOD);
        let mut arrivals = arrivals();
        all.append(arrivals.entry(device).or_default());
        all.retain(|watched| watched.disk.strong_count() > 0);
        if all.is_empty() {
            arrivals.remove(&device);
            return;
        }
        drop(arrivals);
        let error = look_at_all(&mut all).err();
        // The same error each second would fill the log.
        if let Some(error) = error
            .as_ref()
            .filter(|error| Some(error.kind()) != last_error)
        {
            warn!(root(), "scratch disks not trimmed"; "cause" => %error);
        }
        last_error = error.map(|error| error.kind());
    }
}

/// One disk's failure stops no other.
fn look_at_all(all: &mut [Watched]) -> io::Result<()> {
    let Some(any) = all.iter().find_map(|watched| watched.disk.upgrade()) else {
        return Ok(());
    };
    let (room, mut outcome) = (of_host(&any.file)?.room, Ok(()));
    drop(any);
    for watched in all {
        if let Some(disk) = watched.disk.upgrade() {
            let allowed = watched
                .look(&disk)
                .and_then(|()| watched.allow(&disk, room));
            outcome = outcome
                .and(allowed)
                .and(watched.trim_if_due(&disk, room < LITTLE_ROOM));
        }
    }
    outcome
}
