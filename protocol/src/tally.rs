//! What has happened on this node since it booted. It outlasts the VMs, so its counts only rise.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use crate::supervisor::STATE_DIR;
use crate::{Size, VERSION};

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
    /// The newest is first.
    pub latest: VecDeque<Unplug>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Histogram {
    /// How many took no longer than each of the [`BOUNDS`].
    pub within: [u64; BOUNDS.len()],
    pub count: u64,
    pub seconds: f64,
}

/// A container's partition, after its exit.
#[derive(Debug, Serialize, Deserialize)]
pub struct Unplug {
    pub at: SystemTime,
    pub pool: String,
    pub container: String,
    /// Over its whole life.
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
}

impl Tally {
    pub fn path() -> PathBuf {
        Path::new(STATE_DIR).join(format!("tally-{VERSION}.json"))
    }

    pub fn read() -> io::Result<Self> {
        match std::fs::read(Self::path()) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Self::default()),
            json => Ok(serde_json::from_slice(&json?)?),
        }
    }

    pub fn add_unplug(&mut self, unplug: Unplug) {
        self.unplugs.observe(unplug.took);
        self.latest.push_front(unplug);
        self.latest.truncate(LATEST);
    }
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
