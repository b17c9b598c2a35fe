//! The limits that the kubelet gives a pod's cgroup.

use std::collections::BTreeSet;
use std::error::Error;
use std::io;
use std::path::PathBuf;

use cgroups_rs::fs::{Controller, MaxValue};
use squeezy_util::Size;

use crate::hierarchy::is_v2;
use crate::{Cgroup, naming};

/// The default CPU weight, in v1's shares.
const DEFAULT_SHARES: u64 = 1024;

/// A CPU limit: `micros` of CPU time in each period.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Quota {
    pub micros: u64,
    pub period_micros: u64,
}

/// A cgroup's limits. `None` means no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Limits {
    pub memory: Option<Size>,
    pub tasks: Option<u64>,
    pub cpu_quota: Option<Quota>,
    /// The CPU weight in v1's shares, with 1024 for a request of one CPU.
    pub cpu_shares: u64,
}

/// Converts shares to a v2 weight, as the kubelet does for pods and QoS classes. runc uses another
/// formula for containers.
pub fn weight(shares: u64) -> u64 {
    1 + (shares.clamp(2, 1 << 18) - 2) * 9999 / 262_142
}

/// The fewest shares that give this weight.
fn shares(weight: u64) -> u64 {
    2 + (weight.saturating_sub(1) * 262_142).div_ceil(9999)
}

impl Cgroup {
    /// `None` means that the cgroup lacks the file's controller.
    fn optional<T>(&self, read: Option<cgroups_rs::fs::error::Result<T>>) -> io::Result<Option<T>> {
        let kind = |cause: &(dyn Error + 'static)| cause.downcast_ref().map(io::Error::kind);
        match read.transpose() {
            Err(error) if error.source().and_then(kind) == Some(io::ErrorKind::NotFound) => {
                Ok(None)
            }
            read => naming(&self.0, read),
        }
    }

    /// The directories of the files that [`Self::limits`] reads.
    pub fn dirs_of_limits(&self) -> BTreeSet<PathBuf> {
        let cpu = self.cpu_controller().map(|cpu| cpu.path().into());
        let pids = self.pids_controller().map(|pids| pids.path().into());
        [self.dir().ok(), cpu, pids].into_iter().flatten().collect()
    }

    pub fn limits(&self) -> io::Result<Limits> {
        let (cpu, pids) = (self.cpu_controller(), self.pids_controller());
        let quota = (cpu.as_ref()).map(|cpu| Ok((cpu.cfs_quota()?, cpu.cfs_period()?)));
        let cpu_quota = self.optional(quota)?.and_then(|(micros, period_micros)| {
            Some(Quota {
                micros: micros.try_into().ok()?,
                period_micros,
            })
        });
        let own = self.optional(cpu.map(|cpu| cpu.shares()))?;
        Ok(Limits {
            memory: self.memory()?.limit,
            tasks: match self.optional(pids.map(|pids| pids.get_pid_max()))? {
                Some(MaxValue::Value(most)) => Some(most.unsigned_abs()),
                _ => None,
            },
            cpu_quota,
            cpu_shares: own.map_or(DEFAULT_SHARES, |n| if is_v2() { shares(n) } else { n }),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_span_the_range_of_weights_and_each_weight_comes_back() {
        assert_eq!([2, 1024, 1 << 18].map(weight), [1, 39, 10_000]);
        assert!((1..=10_000).all(|n| weight(shares(n)) == n));
        assert_eq!(shares(1), 2);
    }
}
