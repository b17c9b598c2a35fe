//! Puts together what the ledger, the host and the guest each say of the VM.

use squeezy_protocol::Size;
use squeezy_protocol::agent::Partition;
use squeezy_protocol::supervisor::{ContainerStatus, PodPartition, Status};

use super::ledger::Ledger;
use super::memory::resident;
use super::vm::Controls;
use crate::error::Result;
use crate::state::Identity;

/// Only the ledger's pods and containers are listed, however many the guest claims.
pub async fn gather(
    identity: &Identity,
    vm: &Controls,
    ledger: &Ledger,
    partitions: &[Partition],
    draining: bool,
) -> Result<Status> {
    let find = |pod, container| {
        let found = partitions
            .iter()
            .find(|p| (p.pod, p.container) == (pod, container));
        found.unwrap_or_default()
    };
    let containers = ledger.containers().map(|(number, entry)| {
        let partition = find(entry.pod, number);
        ContainerStatus {
            id: entry.id.clone(),
            pod: entry.pod,
            names: entry.names.clone(),
            running: entry.running,
            limit: entry.limit,
            plugged: Size::new(partition.plugged),
            used: Size::new(partition.used),
            unplug_requests: partition.unplug_requests,
            unplug_nanos: Some(partition.drain_nanos).filter(|nanos| *nanos > 0),
        }
    });
    let containers: Vec<_> = containers.collect();
    let pod_partitions = ledger.pods().iter().map(|&pod| {
        let partition = find(pod, 0);
        let (plugged, used) = (Size::new(partition.plugged), Size::new(partition.used));
        PodPartition { pod, plugged, used }
    });
    let removed = partitions.iter().filter(|partition| partition.pod == 0);
    let exited = containers.iter().filter(|container| !container.running);
    let held_back = (removed.map(|p| Size::new(p.plugged))).chain(exited.map(|c| c.plugged));
    let (shared_file, partitions_file) = vm.vmm.memory_files();
    Ok(Status {
        pool: identity.pool.clone(),
        supervisor_pid: std::process::id(),
        vmm_pid: vm.vmm.pid(),
        emulated: identity.plan.emulated,
        draining,
        max_memory: identity.plan.max_memory(),
        granted: ledger.grant(),
        plugged: vm.vmm.plugged().await?,
        partitions_resident: resident(&partitions_file)?,
        shared_resident: resident(&shared_file)?,
        vmm_resident: vm.cap.overhead()?,
        partitions_file,
        partitions_address: vm.vmm.partitions_address().await?,
        pods: ledger.pods().len(),
        pod_partitions: pod_partitions.collect(),
        partitions: partitions
            .iter()
            .filter(|p| p.users > 0 || p.plugged > 0)
            .count(),
        held_back: held_back.sum(),
        containers,
    })
}
