//! Builds the VM's status from the ledger, the host's measurements and the guest's reports.

use std::collections::HashMap;
use std::os::unix::ffi::OsStrExt;

use squeezy_api::agent::{self, context};
use squeezy_api::wire::{ContainerStatus, PodPartition, VmStatus};
use squeezy_error::{Context, Result, blocking};
use squeezy_protocol::agent::{Empty, MemoryResponse, Partition, SleepState};
use squeezy_util::Size;

use super::VmState;
use crate::memory::{self, Ledger, region_size, resident};

/// Describes the ledger's pods and containers, and no others that the guest claims to have.
fn describe(ledger: &Ledger, partitions: &[Partition], memory: &MemoryResponse) -> VmStatus {
    let by_owner = HashMap::<_, _>::from_iter(partitions.iter().map(|p| ((p.pod, p.container), p)));
    let find = |owner| -> &Partition { by_owner.get(&owner).copied().unwrap_or_default() };
    let charge = |number| memory.charges.get(&number).copied().unwrap_or(0);
    let pods = ledger.pods().keys().map(|&pod| PodPartition {
        pod,
        plugged: find((pod, 0)).plugged,
        used: find((pod, 0)).used,
        charged: charge(pod),
        ..Default::default()
    });
    let containers = ledger.containers().map(|(pod, number, info)| {
        let partition = find((pod, number));
        let sleep: &SleepState = memory.sleepers.get(&number).unwrap_or_default();
        ContainerStatus {
            id: info.id.clone(),
            pod,
            names: Some(info.names.clone().into()).into(),
            running: !info.has_exited,
            limit: info.limit.map_or(0, Size::bytes),
            plugged: partition.plugged,
            used: partition.used,
            charged: charge(number),
            unplug_requests: partition.unplug_requests,
            unplug_nanos: partition.drain_nanos,
            is_asleep: sleep.is_asleep,
            on_disk: sleep.bytes,
            wake_nanos: sleep.wake_nanos,
            restored: memory.restored.get(&number).copied().unwrap_or(0),
            ..Default::default()
        }
    });
    let containers = Vec::from_iter(containers);
    let removed = partitions.iter().filter(|p| p.pod == 0).map(|p| p.plugged);
    let exited = containers.iter().filter(|c| !c.running).map(|c| c.plugged);
    let in_use = partitions.iter().filter(|p| p.users > 0 || p.plugged > 0);
    VmStatus {
        granted: ledger.grant().bytes(),
        pods: pods.collect(),
        partitions: in_use.count() as u64,
        held_back: removed.chain(exited).fold(0, u64::saturating_add),
        containers,
        ..Default::default()
    }
}

/// The supervisor's anonymous memory. It runs outside the VM's cgroup.
fn own_memory() -> Result<Size> {
    let status = procfs::process::Process::myself().and_then(|process| process.status());
    let kib = status.context("measure the supervisor")?.rssanon;
    Ok(Size::new(kib.unwrap_or(0) << 10))
}

impl VmState {
    pub async fn status(&self) -> Result<VmStatus> {
        // Copy the ledger first, so that the guest's answer includes the unplug of every container
        // that the copy marks as exited.
        let ledger = self.data().ledger.clone();
        let (usage, vm, plan) = (self.usage().await?, self.vm.clone(), self.vm.plan());
        let memory = agent::call(vm.agent.memory(context(), &Empty::new())).await?;
        let plugged = vm.monitor.plugged().await?.bytes();
        let [boot, partitions, vmm] = blocking(move || {
            let (boot, partitions) = (resident(&vm.files.boot)?, resident(&vm.files.partitions)?);
            Ok([boot, partitions, vm.cap.overhead()? + own_memory()?])
        })
        .await?;
        let (dir, config) = (self.dir.clone(), self.config.clone());
        // A damaged record is no reason to fail.
        let is_bad = move || Ok(dir.identity().is_ok_and(|it| config.is_bad(it.config)));
        let has_bad_config = blocking(is_bad).await?;
        let partitions_address = self.vm.monitor.partitions_address().await?;
        let ram = plan.boot_memory + region_size(&plan);
        let file = &self.vm.files.partitions_file;
        Ok(VmStatus {
            kinds: Some(memory::split(&memory, ram, boot + partitions)).into(),
            supervisor_pid: std::process::id(),
            vmm_pid: self.vm.vmm.process.pid,
            emulated: plan.emulated,
            draining: self.data().is_draining,
            max_memory: plan.max_memory().bytes(),
            pluggable: plan.partition_memory.bytes(),
            plugged,
            partitions_resident: partitions.bytes(),
            boot_resident: boot.bytes(),
            vmm_resident: vmm.bytes(),
            partitions_file: file.path.as_os_str().as_bytes().into(),
            partitions_address,
            lent: usage.lent,
            has_bad_config,
            ..describe(&ledger, &usage.partitions, &memory)
        })
    }
}
