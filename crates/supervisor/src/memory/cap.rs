//! The cap: the most that the VM may take of the host's memory, whatever its guest does.

use std::fs::File;

use squeezy_cgroup::{Cgroup, VmCgroup};
use squeezy_error::{Context, Error, Result};
use squeezy_state::{Identity, VmDir};
use squeezy_util::Size;

use super::HostMemory;

/// What the cap allows for the VMM and the file servers themselves, and for their page cache.
const OVERHEAD: Size = Size::mib(512);
/// KVM keeps up to 10 bytes for each 4 KiB page of a memory slot, plugged or not. Unless the VMM adds
/// slots with use, they cover all of `max_memory`.
const GUEST_BYTES_PER_SLOT_BYTE: u64 = 400;
/// Tmpfs files are allowed for in steps of this size. Less fits in the overhead, and may be noise.
const FILES_STEP: Size = Size::mib(32);
/// With less than this available, the host has no room for a container.
pub const ROOM_FOR_A_CONTAINER: Size = Size::mib(32);
pub const ROOM_FOR_A_VM: Size = Size::mib(256);

#[derive(Clone)]
pub struct Cap {
    pub cgroup: VmCgroup,
    /// The kubelet's cgroup for all pods, if the VM is in it.
    pods: Option<Cgroup>,
    boot_memory: Size,
    max_memory: Size,
    is_on_kvm: bool,
}

impl Cap {
    pub fn new(dir: &VmDir, identity: &Identity) -> Self {
        let (plan, pods) = (&identity.plan, identity.pods_cgroup.as_deref());
        Self {
            cgroup: VmCgroup::new(&dir.name(), pods, plan.cgroup_driver),
            pods: pods.map(Cgroup::at),
            boot_memory: plan.boot_memory,
            max_memory: plan.max_memory(),
            is_on_kvm: !plan.emulated,
        }
    }

    /// KVM and the three processes that map the guest's memory each need page tables for it.
    fn limit_for(&self, grant: Size) -> Size {
        let guest = self.boot_memory + grant;
        let slots = u64::from(self.is_on_kvm) * self.max_memory.bytes() / GUEST_BYTES_PER_SLOT_BYTE;
        (guest + Size::new(guest.bytes() / 128 + slots) + OVERHEAD).round_up(Size::BLOCK)
    }

    /// Makes the cgroup, and returns its `cgroup.procs` files.
    pub fn create(&self) -> Result<Vec<File>> {
        let created = self.cgroup.create(self.limit_for(Size::ZERO));
        (created.and_then(|()| self.cgroup.entrances())).context("make the VM's cgroup")
    }

    /// The `oom_score_adj` of the VM's processes. In the kubelet's cgroup, the host's OOM killer
    /// should take a container's payer first. Elsewhere, it takes a VM that has most of the host's
    /// memory.
    pub fn oom_score(&self) -> &'static str {
        if self.pods.is_some() { "-998" } else { "-500" }
    }

    /// The host's memory. For a VM in the kubelet's cgroup, only that cgroup's room is available.
    pub fn host_memory(&self) -> Result<HostMemory> {
        let mut host = HostMemory::read()?;
        if let Some(pods) = &self.pods {
            let memory = pods.memory().context("measure the pods' cgroup")?;
            host.available = host.available.min(memory.room());
        }
        Ok(host)
    }

    /// Sets the cap to suit a grant. `resident` is the guest's memory on the host. The cap never
    /// falls below unreclaimable usage, since that would kill the VM.
    pub fn follow(&self, grant: Size, resident: Size) -> Result<()> {
        let doing = "set the limit of the VM's cgroup";
        let memory = self.cgroup.memory().context(doing)?;
        let now = memory.limit.unwrap_or(Size::MAX);
        // Files that pods wrote to a host tmpfs stay charged here after the pods have gone.
        let files = memory.in_tmpfs - resident;
        let mut limit = self.limit_for(grant) + files.min(self.max_memory).round_down(FILES_STEP);
        if limit < now {
            limit = limit.max(memory.pinned() + OVERHEAD).min(now);
        }
        if limit == now {
            return Ok(());
        }
        self.cgroup.set_limit(limit).context(doing)
    }

    /// What the VMM and the file servers take besides the guest's memory.
    pub fn overhead(&self) -> Result<Size> {
        let memory = self.cgroup.memory().context("measure the VM's processes");
        memory.map(|memory| memory.anonymous + memory.kernel)
    }

    pub fn has_had_an_oom_kill(&self) -> bool {
        self.cgroup.oom_kills().is_ok_and(|kills| kills > 0)
    }

    /// Kills the VM's processes, and removes the cgroup.
    pub fn remove(&self) -> Result<()> {
        self.cgroup.remove().context("remove the VM's cgroup")
    }
}

/// Fails if the host has less than `needed` available. Going on could make the host's OOM killer
/// end a whole VM.
pub fn require_room(needed: Size) -> Result<()> {
    let available = HostMemory::read()?.available;
    if available < needed {
        let cause = format!("the host's memory is full: {available} is available");
        return Err(Error::Refused(cause));
    }
    Ok(())
}
