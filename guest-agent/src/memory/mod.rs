//! The guest's memory: partitions, plugs, sleep, and figures for the host.

pub mod partition;
pub mod plugs;
pub mod sleep;

use std::sync::Arc;

use procfs::{Current, Meminfo};
use squeezy_error::{Context, Result};
use squeezy_protocol::agent::MemoryResponse;

use self::sleep::Sleeper;
use crate::sys::cgroup::Cgroup;

/// Reads the guest's totals, each cgroup's charge and each sleeper's state. This blocks.
pub fn measure(cgroups: Vec<(u64, Cgroup)>, sleepers: Vec<Arc<Sleeper>>) -> Result<MemoryResponse> {
    // The kernel sums its per-CPU counters lazily, and an idle CPU does not report its part.
    std::fs::write("/proc/sys/vm/stat_refresh", "1").context("refresh the kernel's counters")?;
    let info = Meminfo::current().context("read /proc/meminfo")?;
    let sum = |parts: [Option<u64>; 2]| parts.into_iter().flatten().sum();
    // A cgroup that cannot be read has just been removed.
    let charge = |(number, cgroup): (u64, Cgroup)| Some((number, cgroup.charge().ok()?.bytes()));
    Ok(MemoryResponse {
        anonymous: sum([info.anon_pages, info.shmem]) + info.swap_cached,
        cache: sum([info.active_file, info.inactive_file]),
        free: info.mem_free,
        charges: cgroups.into_iter().filter_map(charge).collect(),
        sleepers: sleepers.iter().filter_map(|one| one.describe()).collect(),
        ..Default::default()
    })
}
