//! The memory that a snapshot needs: in the VM and on the host while it is taken, and within a
//! replica's limit while it is restored.

use procfs::process::{Process, Status};
use procfs::{Current, Meminfo};
use squeezy_error::{Context, Error, Result};
use squeezy_protocol::agent::DumpRequest;
use squeezy_util::Size;

use crate::sys::cgroup::Cgroup;

/// What the worker and CRIU take during a restore: in all, and for each process and each thread.
const RESTORE: Size = Size::mib(2);
const PER_PROCESS: u64 = 192 << 10;
const PER_THREAD: u64 = 80 << 10;

/// CRIU saves a page for each process that has it.
fn dumped(process: &Status) -> Size {
    Size::new((process.rssanon.unwrap_or(0) + process.vmswap.unwrap_or(0)) << 10)
}

/// A restore that reached the limit would be killed, and the container with it.
fn require_for_restore(cgroup: &Cgroup, processes: &[Status]) -> Result<()> {
    let Some(limit) = cgroup.memory_limit()? else {
        return Ok(());
    };
    let each = |process: &Status| Size::new(PER_PROCESS + PER_THREAD * process.threads);
    let needed = RESTORE + processes.iter().map(each).sum();
    let left = limit - cgroup.memory_in_use()?;
    if needed > left {
        return Err(Error::Refused(format!(
            "a restore would need {needed} of its memory limit, and it leaves {left}"
        )));
    }
    Ok(())
}

/// A dump is in memory until it has been saved, and must fill neither the VM nor the host. This blocks.
pub fn require(cgroup: &Cgroup, limits: &DumpRequest) -> Result<()> {
    let status = |pid: u32| Process::new(pid.cast_signed()).and_then(|it| it.status());
    let processes = Vec::from_iter(cgroup.pids()?.into_iter().flat_map(status));
    let size = cgroup.shmem()? + processes.iter().map(dumped).sum();
    let most = Size::new(limits.max_size);
    let free = Meminfo::current().context("read meminfo")?.mem_available;
    // The host's figure is from before the container grew.
    let free = Size::new(free.unwrap_or(0)).min(Size::new(limits.host_memory) - size);
    let cause = match cgroup.oom_kills()? {
        1.. => "it has run out of memory".into(),
        _ if size > most => format!("it has {size} of memory, and [snapshots] max_size is {most}"),
        _ if size + size > free => format!("it has {size} of memory, and only {free} is free"),
        _ => return require_for_restore(cgroup, &processes),
    };
    Err(Error::Refused(cause))
}
