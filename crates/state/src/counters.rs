//! The counters behind the metrics. They cover the node since it booted, and only rise.
//!
//! Each process that counts writes a file of its own, so none waits for another. The file outlasts
//! the process, and a later one reuses it. A reader adds up all the files.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use squeezy_error::Context;
use squeezy_logging::{log_failure, root};
use squeezy_util::Size;

use crate::{STATE_DIR, read_only};

/// How many unplugs are kept.
const LATEST: usize = 16;
/// The upper bounds of a [`Histogram`]'s buckets, in seconds.
pub const BOUNDS: [f64; 12] = [
    0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5,
];

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Counters {
    pub boots: u64,
    pub failures: u64,
    pub oom_kills: u64,
    /// New pods that were refused for a mistake in the config.
    pub config_errors: u64,
    /// Lines of guests' consoles that report a warning, a bug or an oops.
    pub kernel_warnings: u64,
    pub returned: Size,
    pub plugs: Histogram,
    pub unplugs: Histogram,
    pub sleeps: u64,
    pub wakes: Histogram,
    pub restores: u64,
    /// The starts of containers that use snapshots and were not restored.
    pub cold_starts: BTreeMap<ColdCause, u64>,
    pub snapshots: u64,
    pub failed_snapshots: u64,
    /// The last few unplugs, with the newest first.
    pub latest: Vec<Unplug>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Histogram {
    /// For each of the [`BOUNDS`], how many observations took no longer.
    pub within: [u64; BOUNDS.len()],
    pub count: u64,
    pub seconds: f64,
}

/// The unplug of a container's partition at its exit.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Unplug {
    pub at: SystemTime,
    pub pool: String,
    pub container: String,
    /// What the partition has unplugged over its whole life.
    pub returned: Size,
    pub took: Duration,
}

/// Why a container that uses snapshots was not restored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum ColdCause {
    /// It has no snapshot yet.
    First,
    /// Its snapshot is being taken of another container.
    Pending,
    Unsupported,
    /// The directory of snapshots cannot be used.
    Store,
    FailedRestore,
}

/// Something to be counted.
#[derive(Serialize, Deserialize)]
pub enum Event {
    Boot,
    Failure,
    OomKills(u64),
    ConfigError,
    KernelWarnings(u64),
    Returned(Size),
    Plug(Duration),
    Unplug(Unplug),
    Sleep,
    Wake(Duration),
    Restore,
    ColdStart(ColdCause),
    /// An attempt to take a snapshot, and whether it has succeeded.
    Snapshot(bool),
}

impl Histogram {
    fn observe(&mut self, took: Duration) {
        let seconds = took.as_secs_f64();
        self.add(&Self {
            within: BOUNDS.map(|bound| u64::from(seconds <= bound)),
            count: 1,
            seconds,
        });
    }

    fn add(&mut self, other: &Self) {
        self.within = std::array::from_fn(|bucket| self.within[bucket] + other.within[bucket]);
        self.count += other.count;
        self.seconds += other.seconds;
    }
}

impl Counters {
    /// The node's totals.
    pub fn read() -> io::Result<Self> {
        // In the metrics server's container, the read-only directory is mounted at `STATE_DIR`.
        Self::sum_of(&[STATE_DIR.into(), read_only::dir()])
    }

    fn sum_of(dirs: &[PathBuf]) -> io::Result<Self> {
        let mut sum = Self::default();
        for dir in dirs.iter().filter(|dir| dir.exists()) {
            for entry in fs::read_dir(dir)? {
                let path = entry?.path();
                if path.extension().is_some_and(|ending| ending == "json") {
                    sum.add(Self::load(&path)?);
                }
            }
        }
        Ok(sum)
    }

    /// A damaged file counts as empty, which Prometheus takes for a counter's reset.
    fn load(path: &Path) -> io::Result<Self> {
        match fs::read(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Self::default()),
            json => Ok(serde_json::from_slice(&json?).unwrap_or_default()),
        }
    }

    fn add(&mut self, other: Self) {
        self.boots += other.boots;
        self.failures += other.failures;
        self.oom_kills += other.oom_kills;
        self.config_errors += other.config_errors;
        self.kernel_warnings += other.kernel_warnings;
        self.returned = self.returned + other.returned;
        self.plugs.add(&other.plugs);
        self.unplugs.add(&other.unplugs);
        self.sleeps += other.sleeps;
        self.wakes.add(&other.wakes);
        self.restores += other.restores;
        for (cause, count) in other.cold_starts {
            *self.cold_starts.entry(cause).or_default() += count;
        }
        self.snapshots += other.snapshots;
        self.failed_snapshots += other.failed_snapshots;
        self.keep_latest(other.latest);
    }

    fn keep_latest(&mut self, more: Vec<Unplug>) {
        self.latest.extend(more);
        self.latest.sort_by_key(|unplug| Reverse(unplug.at));
        self.latest.truncate(LATEST);
    }

    fn count(&mut self, event: Event) {
        match event {
            Event::Boot => self.boots += 1,
            Event::Failure => self.failures += 1,
            Event::OomKills(kills) => self.oom_kills += kills,
            Event::ConfigError => self.config_errors += 1,
            Event::KernelWarnings(lines) => self.kernel_warnings += lines,
            Event::Returned(size) => self.returned = self.returned + size,
            Event::Plug(took) => self.plugs.observe(took),
            Event::Unplug(unplug) => {
                self.unplugs.observe(unplug.took);
                self.keep_latest(vec![unplug]);
            }
            Event::Sleep => self.sleeps += 1,
            Event::Wake(took) => self.wakes.observe(took),
            Event::Restore => self.restores += 1,
            Event::ColdStart(cause) => *self.cold_starts.entry(cause).or_default() += 1,
            Event::Snapshot(true) => self.snapshots += 1,
            Event::Snapshot(false) => self.failed_snapshots += 1,
        }
    }
}

/// A file of counters that only this process writes.
struct OwnFile {
    path: PathBuf,
    counters: Counters,
    _lock: File,
}

impl OwnFile {
    /// Locks the first counters file in `dir` that no other process has locked.
    fn claim(dir: &Path) -> io::Result<Self> {
        DirBuilder::new().recursive(true).mode(0o700).create(dir)?;
        let mut number = 0;
        let (path, _lock) = loop {
            let path = dir.join(format!("counters-{number}.json"));
            let lock = File::create(path.with_extension("lock"))?;
            match lock.try_lock() {
                Ok(()) => break (path, lock),
                Err(TryLockError::WouldBlock) => number += 1,
                Err(TryLockError::Error(error)) => return Err(error),
            }
        };
        Ok(Self {
            counters: Counters::load(&path)?,
            path,
            _lock,
        })
    }

    fn count(&mut self, event: Event) -> io::Result<()> {
        self.counters.count(event);
        let draft = self.path.with_extension("new");
        fs::write(&draft, serde_json::to_vec(&self.counters)?)?;
        fs::rename(draft, &self.path)
    }
}

/// Adds an event to this process's file. A failure is only logged.
pub fn count(event: Event) {
    static OWN: Mutex<Option<OwnFile>> = Mutex::new(None);
    let mut own = OWN.lock();
    let claim = || OwnFile::claim(&read_only::dir());
    let file = own.take().map_or_else(claim, Ok);
    let counted = file.and_then(|file| own.insert(file).count(event));
    log_failure(&root(), counted.context("update the counters"));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_holds_its_bound_and_all_below() {
        let mut histogram = Histogram::default();
        for millis in [1, 10, 9000] {
            histogram.observe(Duration::from_millis(millis));
        }
        assert_eq!(histogram.within, [0, 1, 1, 1, 2, 2, 2, 2, 2, 2, 2, 2]);
        assert_eq!(histogram.count, 3);
    }

    #[test]
    fn writers_never_share_a_file_and_a_later_one_adds_to_what_is_left() {
        let dir = tempfile::tempdir().unwrap();
        let boot = || {
            let mut file = OwnFile::claim(dir.path()).unwrap();
            file.count(Event::Boot).unwrap();
            file
        };
        let (first, second) = (boot(), boot());
        assert_ne!(first.path, second.path);
        let path = first.path.clone();
        drop(first);
        assert_eq!(boot().path, path);
        assert_eq!(Counters::sum_of(&[dir.path().into()]).unwrap().boots, 3);
    }
}
