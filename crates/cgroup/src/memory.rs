//! What a cgroup is charged for.

use std::fs::File;
use std::io;

use cgroups_rs::fs::{Controller, flat_keyed_to_hashmap};
use squeezy_util::Size;

use crate::hierarchy::{is_v2, pick};
use crate::{Cgroup, naming};

/// v1 has no word for "no limit", and shows a number just under 2^63.
const UNLIMITED: u64 = 1 << 62;
const KERNEL_KEYS: [&str; 4] = [
    "pagetables",
    "sec_pagetables",
    "vmalloc",
    "slab_unreclaimable",
];

/// A cgroup's memory usage, including its descendants'.
pub struct Memory {
    pub limit: Option<Size>,
    pub anonymous: Size,
    pub in_tmpfs: Size,
    /// The kernel's tables that reclaim cannot free, such as KVM's. Only v2 tells.
    pub kernel: Size,
    usage: Size,
    active_cache: Size,
    inactive_cache: Size,
}

impl Memory {
    /// The limit less the working set. Like the kubelet, this treats inactive cache as free.
    pub fn room(&self) -> Size {
        self.limit.unwrap_or(Size::MAX) - (self.usage - self.inactive_cache)
    }

    /// What reclaim cannot take without swap. That includes the kernel's tables.
    pub fn pinned(&self) -> Size {
        self.usage - self.active_cache - self.inactive_cache
    }
}

impl Cgroup {
    pub fn memory(&self) -> io::Result<Memory> {
        let controller = self.memory_controller()?;
        let memory = controller.memory_stat();
        // cgroups-rs returns zeros for what it cannot read.
        if memory.stat.raw.is_empty() || memory.limit_in_bytes == 0 {
            return naming(controller.path(), Err("cannot read its memory"));
        }
        let stat = |v1, v2| Size::new(memory.stat.raw.get(pick(v1, v2)).copied().unwrap_or(0));
        let limit = u64::try_from(memory.limit_in_bytes).ok();
        Ok(Memory {
            limit: limit.filter(|bytes| *bytes < UNLIMITED).map(Size::new),
            anonymous: stat("total_rss", "anon"),
            in_tmpfs: stat("total_shmem", "shmem"),
            kernel: KERNEL_KEYS.into_iter().map(|key| stat(key, key)).sum(),
            usage: Size::new(memory.usage_in_bytes),
            active_cache: stat("total_active_file", "active_file"),
            inactive_cache: stat("total_inactive_file", "inactive_file"),
        })
    }

    /// How many of its processes the OOM killer has taken.
    pub fn oom_kills(&self) -> io::Result<u64> {
        let controller = self.memory_controller()?;
        if !is_v2() {
            return Ok(controller.memory_stat().oom_control.oom_kill);
        }
        let path = controller.path().join("memory.events");
        let events = flat_keyed_to_hashmap(naming(&path, File::open(&path))?);
        let kills = naming(&path, events)?.remove("oom_kill");
        Ok(kills.unwrap_or(0).unsigned_abs())
    }
}
