//! The guest kernel's command line.

use squeezy_config::VmPlan;
use squeezy_protocol::guest::{
    EMULATED_VARIABLE, POD_TASKS_VARIABLE, SHORT_WRITES_VARIABLE, VSOCK_VARIABLE,
};
use squeezy_util::Size;

use crate::vmm;

/// The log level lets warnings and their stacks reach the console. Expedited grace periods shorten
/// each mount, cgroup change and new section of memory. With polling, many virtio-fs interrupts
/// find nothing to do, and without `noirqdebug` the kernel would disable them as spurious. Free
/// kernel memory is reported to the host in pieces of 32 KiB, since few larger pieces stay free.
/// File requests are shared out among the cgroups of pods.
const FIXED: &str = "console=ttyS0 loglevel=5 panic=-1 no_timer_check tsc=reliable \
                     rcupdate.rcu_expedited=1 virtio_mem.partitions=1 netns.hide_init=1 \
                     vsock.init_net_only=1 \
                     virtiofs.mount_once=1 virtiofs.cgroup_level=2 \
                     noirqdebug page_reporting.page_reporting_order=3";

/// Sizes the TCP and UDP hash tables as the kernel would if it booted with all of `memory`. The
/// limits on orphans, on half-open connections and on TIME_WAIT follow from the TCP table.
fn socket_tables(memory: Size) -> String {
    let tcp = (memory.bytes() / (128 << 10)).min(512 << 10);
    let udp = (memory.bytes() / (2 << 20)).min(64 << 10);
    format!("thash_entries={tcp} uhash_entries={udp}")
}

/// Sizes the dentry, inode and mount hash tables, which by default suit only the boot memory.
fn file_tables(memory: Size) -> String {
    let one_for_each = |kib: u64| memory.bytes() / (kib << 10);
    // Every VM pays for its tables, so they grow more slowly from 4 GiB on.
    let dentries =
        (one_for_each(32).min(128 << 10).max(one_for_each(512))).clamp(32 << 10, 256 << 10);
    let (inodes, mounts) = (dentries / 2, dentries / 16);
    format!(
        "dhash_entries={dentries} ihash_entries={inodes} mhash_entries={mounts} \
         mphash_entries={mounts}"
    )
}

/// Builds the command line. The kernel passes the last four arguments to the agent's environment.
pub fn of(plan: &VmPlan) -> String {
    let (tasks, emulated) = (plan.pod_tasks(), plan.emulated);
    let memory = plan.max_memory();
    let (sockets, files) = (socket_tables(memory), file_tables(memory));
    let cache = format!("mem_partition.cache_seconds={}", plan.cache_seconds);
    let poll = format!("virtiofs.poll_usecs={}", plan.file_polling().as_micros());
    let vmm = vmm::of(plan.vmm_kind).quirks();
    let (vsock, short) = (vmm.uses_vsock, vmm.overlooks_short_writes);
    format!(
        "{FIXED} {sockets} {files} {cache} {poll} {POD_TASKS_VARIABLE}={tasks} \
         {EMULATED_VARIABLE}={emulated} {VSOCK_VARIABLE}={vsock} {SHORT_WRITES_VARIABLE}={short}"
    )
}
