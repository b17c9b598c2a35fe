//! Puts together what the ledger, the host and the guest each say of the VM.

use squeezy_host::agent::{self, context};
use squeezy_host::api::{ContainerStatus, PodPartition, Status};
use squeezy_host::error::{Result, blocking};
use squeezy_protocol::Size;
use squeezy_protocol::agent::{Empty, MemoryResponse, Partition, SleepState};

use super::Driver;
use crate::memory::{self, Ledger, region_size, resident};

fn find(partitions: &[Partition], pod: u64, container: u64) -> &Partition {
    let is_it = |partition: &&Partition| (partition.pod, partition.container) == (pod, container);
    partitions.iter().find(is_it).unwrap_or_default()
}

fn charge(memory: Option<&MemoryResponse>, number: u64) -> Size {
    let bytes = memory.and_then(|memory| memory.charges.get(&number));
    Size::new(bytes.copied().unwrap_or(0))
}

/// Describes the ledger's containers, and no others that the guest claims to have.
fn containers(
    ledger: &Ledger,
    partitions: &[Partition],
    memory: Option<&MemoryResponse>,
) -> Vec<ContainerStatus> {
    let containers = ledger.containers().map(|(number, entry)| {
        let partition = find(partitions, entry.pod, number);
        let sleep = memory.and_then(|memory| memory.sleepers.get(&number));
        let sleep: &SleepState = sleep.unwrap_or_default();
        ContainerStatus {
            id: entry.id.clone(),
            pod: entry.pod,
            names: entry.names.clone(),
            running: entry.running,
            limit: entry.limit,
            plugged: Size::new(partition.plugged),
            used: Size::new(partition.used),
            charged: charge(memory, number),
            unplug_requests: partition.unplug_requests,
            unplug_nanos: Some(partition.drain_nanos).filter(|nanos| *nanos > 0),
            is_asleep: sleep.is_asleep,
            on_disk: Size::new(sleep.bytes),
            wake_nanos: sleep.wake_nanos,
        }
    });
    containers.collect()
}

impl Driver {
    /// Asks the guest what its memory holds. Those of version 1 cannot say.
    async fn memory(&self) -> Result<Option<MemoryResponse>> {
        if self.identity.version == 1 {
            return Ok(None);
        }
        agent::call(self.vm.guest.agent.memory(context(), &Empty::new()))
            .await
            .map(Some)
    }

    pub async fn status(&self) -> Result<Status> {
        // Read first: a container that is marked as exited here has its unplug in the guest's answer.
        let ledger = self.state().saved.ledger.clone();
        let usage = self.usage().await?;
        self.count_returned(&usage).await;
        let partitions = usage.partitions;
        let memory = self.memory().await?;
        let containers = containers(&ledger, &partitions, memory.as_ref());
        let pod_partitions = ledger.pods().iter().map(|&pod| {
            let partition = find(&partitions, pod, 0);
            let (plugged, used) = (Size::new(partition.plugged), Size::new(partition.used));
            let charged = charge(memory.as_ref(), pod);
            PodPartition {
                pod,
                plugged,
                used,
                charged,
            }
        });
        let removed = partitions.iter().filter(|partition| partition.pod == 0);
        let exited = containers.iter().filter(|container| !container.running);
        let held_back = (removed.map(|p| Size::new(p.plugged))).chain(exited.map(|c| c.plugged));

        let plugged = self.vm.monitor.plugged().await?;
        let vm = self.vm.clone();
        let (shared_resident, partitions_resident, vmm_resident) = blocking(move || {
            Ok((
                resident(&vm.files.shared)?,
                resident(&vm.files.partitions)?,
                vm.cap.overhead()?,
            ))
        })
        .await?;
        let partitions_address = self.vm.monitor.partitions_address().await?;
        let ram = self.identity.plan.shared_memory + region_size(&self.identity.plan);
        let resident = shared_resident + partitions_resident;
        Ok(Status {
            kinds: memory
                .as_ref()
                .map(|guest| memory::split(guest, ram, resident)),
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
            partitions_file: self.vm.files.partitions_file.path.clone(),
            partitions_address,
            pods: ledger.pods().len(),
            pod_partitions: pod_partitions.collect(),
            partitions: (partitions.iter())
                .filter(|p| p.users > 0 || p.plugged > 0)
                .count(),
            held_back: held_back.sum(),
            lent: Size::new(usage.lent),
            containers,
        })
    }
}
