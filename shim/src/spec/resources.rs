//! Adapts a spec's resource limits to the guest's cgroup v2.

use oci_spec::runtime::{LinuxMemory, LinuxMemoryBuilder, LinuxResources};
use serde_json::Map;
use squeezy_api::CpuClaim;
use squeezy_error::{Context, Error, Result};
use squeezy_util::cpus;

use super::unsupported;

/// Adapts `resources` in place, and returns their memory limit if they set one.
pub fn adapt(resources: &mut LinuxResources) -> Result<Option<i64>> {
    // The kubelet sends a limit of 0 for every size of huge page that the node has.
    if (resources.hugepage_limits().iter().flatten()).any(|limit| limit.limit() != 0) {
        let why = "the VM has no hugetlb pages";
        return unsupported("linux.resources.hugepageLimits", why);
    }
    resources.set_hugepage_limits(None);
    for (field, value) in [
        ("blockIO", serde_json::to_value(resources.block_io())),
        ("network", serde_json::to_value(resources.network())),
        ("rdma", serde_json::to_value(resources.rdma())),
    ] {
        let value = value.context("read the resources")?;
        let mut settings = value.as_object().into_iter().flat_map(Map::values);
        if settings.any(|value| !value.is_null() && *value != 0) {
            let field = format!("linux.resources.{field}");
            return unsupported(&field, "the VM has no such devices to limit");
        }
    }
    resources.set_block_io(None);
    resources.set_network(None).set_rdma(None);

    if let Some(unified) = resources.unified_mut() {
        // The container has no swap, so any swap limit is already met.
        unified.retain(|key, _| !key.starts_with("memory.swap."));
        if unified.contains_key("memory.max") {
            let why = "set memory.limit, which also sizes the partition";
            return unsupported("linux.resources.unified[memory.max]", why);
        }
    }
    drop_zeros(resources);
    if let Some(cpu) = resources.cpu_mut() {
        // The guest's one NUMA node stands for any of the host's.
        cpu.set_mems(None);
    }
    let memory = resources.memory().as_ref().map(adapt_memory).transpose()?;
    resources.set_memory(memory);
    Ok(memory.and_then(|memory| memory.limit()))
}

/// Updates `claim` with the CPU shares and the cpuset that the resources set.
pub fn claim_cpu(resources: &LinuxResources, claim: &mut CpuClaim) -> Result<()> {
    let Some(cpu) = resources.cpu() else {
        return Ok(());
    };
    claim.shares = cpu.shares().filter(|n| *n != 0).unwrap_or(claim.shares);
    if let Some(list) = cpu.cpus() {
        let cause = || format!("linux.resources.cpu.cpus is {list:.99?}, not a list");
        claim.cpus = Some(cpus::parse(list).ok_or_else(|| Error::Invalid(cause()))?);
    }
    Ok(())
}

/// Removes zeros, which mean "unchanged" to runc, but which libcontainer would write to the cgroup.
fn drop_zeros(resources: &mut LinuxResources) {
    resources.set_pids(resources.pids().filter(|pids| pids.limit() != 0));
    if let Some(cpu) = resources.cpu_mut() {
        let period = cpu.period().filter(|period| *period != 0);
        let quota = cpu.quota().filter(|quota| *quota != 0);
        let list = cpu.cpus().clone().filter(|list| !list.is_empty());
        cpu.set_period(period).set_quota(quota).set_cpus(list);
    }
}

fn adapt_memory(memory: &LinuxMemory) -> Result<LinuxMemory> {
    if memory.disable_oom_killer() == Some(true) {
        let field = "linux.resources.memory.disableOOMKiller";
        return unsupported(field, "cgroup v2 lacks it");
    }
    let mut adapted = LinuxMemoryBuilder::default();
    match memory.limit() {
        Some(limit @ ..=-2) => return Err(Error::Invalid(format!("the memory limit is {limit}"))),
        None | Some(0) => {}
        Some(limit) => adapted = adapted.limit(limit),
    }
    if let Some(reservation) = memory.reservation().filter(|bytes| *bytes != 0) {
        adapted = adapted.reservation(reservation);
    }
    adapted.build().context("set the memory limit")
}
