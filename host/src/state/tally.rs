//! The tally: the counters behind the metrics, which every shim and supervisor adds to.
//!
//! It covers the node since it booted and outlasts the VMs, so its counts only rise.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::fs;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use squeezy_logging::{log_failure, root};
use squeezy_protocol::Size;

use super::lock::Lock;
use super::{STATE_DIR, read_only};
use crate::VERSION;
use crate::error::Context;

/// A change that cannot get the lock in this time is dropped, so that no container waits longer.
const LOCK_TIMEOUT: Duration = Duration::from_millis(200);
/// How many unplugs are kept.
const LATEST: usize = 16;
/// The upper bounds of a [`Histogram`]'s buckets, in seconds.
pub const BOUNDS: [f64; 12] = [
    0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5,
];

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Tally {
    pub boots: u64,
    pub failures: u64,
    pub oom_kills: u64,
    /// Lines of guests' consoles that report a warning, a bug or an oops.
    pub kernel_warnings: u64,
    pub returned: Size,
    pub plugs: Histogram,
    pub unplugs: Histogram,
    pub sleeps: u64,
    pub wakes: Histogram,
    /// The last few unplugs, with the newest first.
    pub latest: VecDeque<Unplug>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Histogram {
    /// How many took no longer than each of the [`BOUNDS`].
    pub within: [u64; BOUNDS.len()],
    pub count: u64,
    pub seconds: f64,
}

/// The unplug of a container's partition at its exit.
#[derive(Debug, Serialize, Deserialize)]
pub struct Unplug {
    pub at: SystemTime,
    pub pool: String,
    pub container: String,
    /// What the partition has unplugged over its whole life.
    pub returned: Size,
    pub took: Duration,
}

impl Histogram {
    pub fn observe(&mut self, took: Duration) {
        let seconds = took.as_secs_f64();
        for (count, bound) in self.within.iter_mut().zip(BOUNDS) {
            *count += u64::from(seconds <= bound);
        }
        self.count += 1;
        self.seconds += seconds;
    }

    fn plus(&self, other: &Self) -> Self {
        Self {
            within: std::array::from_fn(|bucket| self.within[bucket] + other.within[bucket]),
            count: self.count + other.count,
            seconds: self.seconds + other.seconds,
        }
    }
}

impl Tally {
    fn name(version: u32) -> String {
        format!("tally-{version}.json")
    }

    /// A damaged file counts as empty, which Prometheus takes for a counter's reset.
    fn of_version(version: u32) -> io::Result<Self> {
        match fs::read(Path::new(STATE_DIR).join(Self::name(version))) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Self::default()),
            json => Ok(serde_json::from_slice(&json?).unwrap_or_default()),
        }
    }

    /// The node's whole tally. Each version keeps its own file, and this adds them up.
    pub fn read() -> io::Result<Self> {
        (1..=VERSION).try_fold(Self::default(), |sum, version| {
            Ok(sum.plus(Self::of_version(version)?))
        })
    }

    fn plus(mut self, mut other: Self) -> Self {
        self.latest.append(&mut other.latest);
        let latest = self.latest.make_contiguous();
        latest.sort_by_key(|unplug| Reverse(unplug.at));
        self.latest.truncate(LATEST);
        Self {
            boots: self.boots + other.boots,
            failures: self.failures + other.failures,
            oom_kills: self.oom_kills + other.oom_kills,
            kernel_warnings: self.kernel_warnings + other.kernel_warnings,
            returned: self.returned + other.returned,
            plugs: self.plugs.plus(&other.plugs),
            unplugs: self.unplugs.plus(&other.unplugs),
            sleeps: self.sleeps + other.sleeps,
            wakes: self.wakes.plus(&other.wakes),
            latest: self.latest,
        }
    }

    pub fn add_unplug(&mut self, unplug: Unplug) {
        self.unplugs.observe(unplug.took);
        self.latest.push_front(unplug);
        self.latest.truncate(LATEST);
    }
}

/// Changes the node's tally. A failure is only logged.
pub async fn tally(change: impl FnOnce(&mut Tally)) {
    let changed = async {
        let _lock = Lock::take(Path::new(STATE_DIR), LOCK_TIMEOUT).await?;
        let doing = "update the tally";
        let mut tally = Tally::of_version(VERSION).context(doing)?;
        change(&mut tally);
        let json = serde_json::to_vec(&tally).context(doing)?;
        let replace = |dir: &Path| {
            let path = dir.join(Tally::name(VERSION));
            let new = path.with_extension("new");
            fs::write(&new, &json).and_then(|()| fs::rename(new, path))
        };
        let replaced = replace(Path::new(STATE_DIR)).and_then(|()| replace(&read_only::dir()));
        replaced.context(doing)
    };
    log_failure(&root(), changed.await);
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
}
