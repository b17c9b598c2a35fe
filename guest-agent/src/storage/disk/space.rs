//! Limits each disk's free space to the host's, and trims the blocks that its files have freed.
//!
//! A thread for each host file system has ext4 reserve the free blocks that the host could not
//! store. No write relies on that reserve: the kernel has the host allocate each block first.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::fs::fstatfs;
use slog::warn;
use squeezy_logging::root;
use squeezy_util::Size;

use super::ext4::BLOCK;
use super::{Disk, Usage, holes};

/// With less free space than this on the host, freed blocks are discarded at once.
const LITTLE_ROOM: Size = Size::mib(4 << 10);
/// The room kept for bitmaps, which take space on the host but count as used in ext4 already.
const MARGIN: Size = Size::mib(8);
const POLL_PERIOD: Duration = Duration::from_secs(1);
/// How often a disk in use is synced and trimmed, and how often idle disks are polled.
const TRIM_PERIOD: Duration = Duration::from_secs(5);

/// The host's file system that a disk's file is on.
#[derive(Clone, Copy)]
pub struct Host {
    pub size: Size,
    /// The free space that the disks may use.
    room: Size,
}

pub fn of_host(file: &File) -> io::Result<Host> {
    let fs = fstatfs(file)?;
    let bytes = |blocks: u64| Size::new(blocks.saturating_mul(fs.f_frsize.unsigned_abs()));
    let (size, free) = match fs.f_blocks {
        // The file system reports no size, as ramfs does.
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
    polled: Instant,
    /// The poll before the first that saw the usage change since the last trim.
    changed_since: Option<Instant>,
    reserved: u64,
    /// The thread that syncs and trims the disk. That is slow, and must not delay the polling.
    trimming: Option<JoinHandle<io::Result<()>>>,
    discards_at_once: bool,
}

impl Watched {
    /// Starts to sync and trim the disk if that is due. An error may be from the previous trim.
    fn trim_if_due(&mut self, disk: &Arc<Disk>, is_low: bool) -> io::Result<()> {
        if let Some(ended) = self.trimming.take_if(|thread| thread.is_finished()) {
            ended.join().unwrap_or(Ok(()))?;
        }
        let has_waited = |since: Instant| is_low || since.elapsed() >= TRIM_PERIOD;
        let must_switch = is_low != self.discards_at_once;
        if self.trimming.is_none() && (must_switch || self.changed_since.is_some_and(has_waited)) {
            let disk = disk.clone();
            self.trimming = Some(std::thread::Builder::new().spawn(move || {
                if must_switch {
                    holes::discard_at_once(&disk, is_low)?;
                }
                holes::sync_and_trim(&disk, false)
            })?);
            (self.changed_since, self.discards_at_once) = (None, is_low);
        }
        Ok(())
    }

    /// Whether the disk has no change to trim, on a host with plenty of room.
    fn is_idle(&self) -> bool {
        self.changed_since.is_none() && self.trimming.is_none() && !self.discards_at_once
    }

    /// Reads how full the disk is.
    fn poll(&mut self, disk: &Disk) -> io::Result<()> {
        let (usage, last) = (
            disk.usage()?,
            std::mem::replace(&mut self.polled, Instant::now()),
        );
        if std::mem::replace(&mut self.usage, usage) != usage {
            self.changed_since.get_or_insert(last);
        }
        Ok(())
    }

    /// Lets the disk grow by `room` from its last polled usage.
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

/// New disks that a polling thread has yet to pick up, by the device of the host's file system.
static PENDING: Mutex<BTreeMap<u64, Vec<Watched>>> = Mutex::new(BTreeMap::new());

/// Limits a new disk's free space, and keeps the limit current until the disk is dropped.
pub fn watch(disk: &Arc<Disk>) -> io::Result<()> {
    let (room, device) = (of_host(&disk.file)?.room, disk.file.metadata()?.dev());
    let is_low = room < LITTLE_ROOM;
    let mut watched = Watched {
        disk: Arc::downgrade(disk),
        usage: Usage::default(),
        polled: Instant::now(),
        changed_since: None,
        reserved: 0,
        trimming: None,
        discards_at_once: is_low,
    };
    if is_low {
        holes::discard_at_once(disk, true)?;
    }
    watched.poll(disk)?;
    watched.allow(disk, room)?;
    let mut pending = PENDING.lock();
    if !pending.contains_key(&device) {
        std::thread::Builder::new().spawn(move || poll_file_system(device))?;
    }
    pending.entry(device).or_default().push(watched);
    Ok(())
}

fn poll_file_system(device: u64) {
    let (mut all, mut last_error, mut period) = (Vec::new(), None, POLL_PERIOD);
    loop {
        std::thread::sleep(period);
        let mut pending = PENDING.lock();
        all.append(pending.entry(device).or_default());
        all.retain(|watched| watched.disk.strong_count() > 0);
        if all.is_empty() {
            pending.remove(&device);
            return;
        }
        drop(pending);
        let error = poll_all(&mut all).err();
        // The same error each second would fill the log.
        if let Some(error) = &error
            && Some(error.kind()) != last_error
        {
            warn!(root(), "scratch disks not trimmed"; "cause" => %error);
        }
        last_error = error.map(|error| error.kind());
        period = if all.iter().all(Watched::is_idle) {
            TRIM_PERIOD
        } else {
            POLL_PERIOD
        };
    }
}

/// Polls, limits and trims each disk. One disk's failure does not stop the others.
fn poll_all(all: &mut [Watched]) -> io::Result<()> {
    let Some(any) = all.iter().find_map(|watched| watched.disk.upgrade()) else {
        return Ok(());
    };
    let (room, mut outcome) = (of_host(&any.file)?.room, Ok(()));
    drop(any);
    for watched in all {
        if let Some(disk) = watched.disk.upgrade() {
            let polled = watched.poll(&disk);
            let allowed = polled.and_then(|()| watched.allow(&disk, room));
            let trimmed = watched.trim_if_due(&disk, room < LITTLE_ROOM);
            outcome = outcome.and(allowed).and(trimmed);
        }
    }
    outcome
}
