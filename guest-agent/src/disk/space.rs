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
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use rustix::fs::fstatfs;
use slog::warn;
use squeezy_logging::root;
use squeezy_protocol::Size;

use super::ext4::BLOCK;
use super::{Disk, Usage, holes};

/// With less room than this, writers could use it up between two looks.
const LITTLE_ROOM: Size = Size::mib(4 << 10);
/// What is left for bitmaps, which take space on the host and none in ext4.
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
    /// A settling takes long, so it has a thread of its own and holds up no look.
    settling: Option<JoinHandle<io::Result<()>>>,
    discards_at_once: bool,
}

impl Watched {
    /// Starts to settle the disk if that is due. An error is that of the last settling.
    fn settle_if_due(&mut self, disk: &Arc<Disk>, is_tight: bool) -> io::Result<()> {
        if let Some(ended) = self.settling.take_if(|thread| thread.is_finished()) {
            ended.join().unwrap_or(Ok(()))?;
        }
        let has_waited = |since: Instant| is_tight || since.elapsed() >= SETTLE_PERIOD;
        let must_switch = is_tight != self.discards_at_once;
        if self.settling.is_none() && (must_switch || self.unsettled_since.is_some_and(has_waited))
        {
            let disk = disk.clone();
            self.settling = Some(std::thread::Builder::new().spawn(move || {
                if must_switch {
                    holes::discard_at_once(&disk, is_tight)?;
                }
                holes::settle(&disk, false)
            })?);
            (self.unsettled_since, self.discards_at_once) = (None, is_tight);
        }
        Ok(())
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

/// The disks on one of the host's file systems.
struct Group {
    /// Those that its thread has yet to pick up.
    arrivals: Vec<Watched>,
    /// What each disk may add, as of the last look.
    share: Size,
}

/// The groups that have a thread, by the device of their file system.
fn groups() -> MutexGuard<'static, BTreeMap<u64, Group>> {
    static BY_DEVICE: Mutex<BTreeMap<u64, Group>> = Mutex::new(BTreeMap::new());
    BY_DEVICE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// What each of several disks may add before the next look. Where room is short, that leaves
/// enough for those that are being written and for two more that start meanwhile.
fn share_of(room: Size, disks: usize, writers: usize) -> Size {
    let parts = if room < LITTLE_ROOM {
        disks.min(writers + 2)
    } else {
        1
    };
    Size::new(room.bytes() / parts.max(1) as u64)
}

/// Limits a new disk, and keeps doing so for as long as it lasts.
pub fn watch(disk: &Arc<Disk>) -> io::Result<()> {
    let (room, device) = (of_host(&disk.file)?.room, disk.file.metadata()?.dev());
    let is_tight = room < LITTLE_ROOM;
    let mut watched = Watched {
        disk: Arc::downgrade(disk),
        usage: Usage::default(),
        unsettled_since: None,
        reserved: 0,
        settling: None,
        discards_at_once: is_tight,
    };
    if is_tight {
        holes::discard_at_once(disk, true)?;
    }
    watched.look(disk)?;
    let others = groups()
        .get(&device)
        .map(|group| share_of(group.share, 2, 0));
    watched.allow(disk, others.unwrap_or(room))?;
    let mut groups = groups();
    if !groups.contains_key(&device) {
        std::thread::Builder::new().spawn(move || keep_watching(device, is_tight))?;
    }
    let new = || Group {
        arrivals: Vec::new(),
        share: room,
    };
    groups
        .entry(device)
        .or_insert_with(new)
        .arrivals
        .push(watched);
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
        let mut groups = groups();
        all.extend(
            groups
                .get_mut(&device)
                .into_iter()
                .flat_map(|group| group.arrivals.drain(..)),
        );
        all.retain(|watched| watched.disk.strong_count() > 0);
        if all.is_empty() {
            groups.remove(&device);
            return;
        }
        drop(groups);
        let error = look_at_all(device, &mut all, &mut is_tight).err();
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
    mut step: impl FnMut(&mut Watched, &Arc<Disk>) -> io::Result<()>,
) -> io::Result<()> {
    let mut outcome = Ok(());
    for watched in all {
        if let Some(disk) = watched.disk.upgrade() {
            outcome = outcome.and(step(watched, &disk));
        }
    }
    outcome
}

fn look_at_all(device: u64, all: &mut [Watched], is_tight: &mut bool) -> io::Result<()> {
    let (mut writers, mut unstored) = (0, 0);
    let looked = for_each(all, |watched, disk| {
        writers += usize::from(watched.look(disk)?);
        if watched.unsettled_since.is_some() || watched.settling.is_some() {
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
    let share = share_of(room, all.len(), writers);
    groups()
        .entry(device)
        .and_modify(|group| group.share = share);
    let allowed = for_each(all, |watched, disk| watched.allow(disk, share));
    let settled = for_each(all, |watched, disk| watched.settle_if_due(disk, *is_tight));
    looked.and(allowed).and(settled)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn little_room_is_divided_so_that_the_writers_and_two_more_fit() {
        let share = |room, disks, writers| share_of(Size::mib(room), disks, writers);
        assert_eq!(share(120, 1, 1), Size::mib(120));
        assert_eq!(share(120, 2, 0), Size::mib(60));
        assert_eq!(share(120, 100, 4), Size::mib(20));
        assert_eq!(share(9000, 100, 4), Size::mib(9000));
    }
}
