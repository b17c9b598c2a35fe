//! Puts together what the ledger, the host and the guest each say of the VM.

use squeezy_host::api::{ContainerStatus, PodPartition, Status};
use squeezy_host::error::{Result, blocking};
use squeezy_protocol::Size;
use squeezy_protocol::agent::Partition;

use super::Driver;
use crate::memory::{Ledger, resident};

fn find(partitions: &[Partition], pod: u64, container: u64) -> &Partition {
    let is_it = |partition: &&Partition| (partition.pod, partition.container) == (pod, container);
    partitions.iter().find(is_it).unwrap_or_default()
}

/// Describes the ledger's containers, and no others that the guest claims to have.
fn containers(ledger: &Ledger, partitions: &[Partition]) -> Vec<ContainerStatus> {
    let containers = ledger.containers().map(|(number, entry)| {
        let partition = find(partitions, entry.pod, number);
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
    containers.collect()
}

impl Driver {
    pub async fn status(&self) -> Result<Status> {
        // Read first: a container that is marked as exited here has its unplug in the guest's answer.
        let ledger = self.state().saved.ledger.clone();
        let usage = self.usage().await?;
        self.count_returned(&usage).await;
        let partitions = usage.partitions;
        let containers = containers(&ledger, &partitions);
        let pod_partitions = ledger.pods().iter().map(|&pod| {
            let partition = find(&partitions, pod, 0);
            let (plugged, used) = (Size::new(partition.plugged), Size::new(partition.used));
            PodPartition { pod, plugged, used }
        });
        let removed = partitions.iter().filter(|partition| partition.pod == 0);
        let exited = containers.iter().filter(|container| !container.running);
        let held_back = (removed.map(|p| Size::new(p.plugged))).chain(exited.map(|c| c.plugged));

        let plugged = self.vm.monitor.plugged().await?;
        let vm = self.vm.clone();
        let (shared_resident, partitions_resident, vmm_resident) = blocking(move || {
            Ok((
                resident(&vm.vmm.shared_file())?,
                resident(&vm.vmm.partitions_file())?,
                vm.cap.overhead()?,
            ))
        })
        .await?;
        let partitions_address = self.vm.monitor.partitions_address().await?;
        Ok(Status {
            supervisor_pid: std::process::id(),
            vmm_pid: self.vm.vmm.process.pid,
            emulated: self.identity.plan.emulated,
            draining: self.state().is_draining,
            max_memory: self.identity.plan.max_memory(),
            granted: ledger.grant(),
            plugged,
            partitions_resident,
            shared_resident,
            vmm_resident,
            partitions_file: self.vm.vmm.partitions_file(),
            partitions_address,
            pods: ledger.pods().len(),
            pod_partitions: pod_partitions.collect(),
            partitions: (partitions.iter())
                .filter(|p| p.users > 0 || p.plugged > 0)
                .count(),
            held_back: held_back.sum(),
            containers,
        })
    }
}
