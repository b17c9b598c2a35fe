//! The VM's CPU weight and affinity on the host, computed from its pods' and containers' claims.

use std::collections::BTreeSet;
use std::io;

use nix::errno::Errno;
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;
use squeezy_api::{ContainerInfo, CpuClaim};
use squeezy_cgroup::VmCgroup;
use squeezy_error::{Context, Result};

/// A tenth of a CPU. With less, a busy host would starve the agent until the VM counted as failed.
const LEAST_SHARES: u64 = 102;
const MOST_SHARES: u64 = 1 << 18;

/// The claim of a VM that runs these containers. A pause container has its whole pod's weight.
pub fn sum<'a>(running: impl Iterator<Item = &'a ContainerInfo>) -> CpuClaim {
    let (mut shares, mut cpus) = (0u64, Some(BTreeSet::new()));
    for ContainerInfo { cpu, is_pause, .. } in running {
        shares = shares.saturating_add(if *is_pause { cpu.shares } else { 0 });
        cpus = cpus.zip(cpu.cpus.as_ref()).map(|(all, its)| &all | its);
    }
    CpuClaim {
        shares: shares.clamp(LEAST_SHARES, MOST_SHARES),
        cpus: cpus.filter(|cpus| !cpus.is_empty()),
    }
}

/// Sets the VM's weight and affinity. `old` is the claim in force, if that is known. This blocks.
pub fn apply(cgroup: &VmCgroup, old: Option<&CpuClaim>, new: &CpuClaim) -> Result<()> {
    if old.is_none_or(|old| old.shares != new.shares) {
        let set = cgroup.set_cpu_shares(new.shares);
        set.context("set the VM's CPU weight")?;
    }
    if old.is_none_or(|old| old.cpus != new.cpus) {
        pin(cgroup, new).context("keep the VM to its containers' CPUs")?;
    }
    Ok(())
}

pub fn mask<'a>(cpus: impl IntoIterator<Item = &'a usize>) -> CpuSet {
    let mut mask = CpuSet::new();
    for cpu in cpus {
        // A CPU number that does not fit in the mask does not exist on this host.
        let _ = mask.set(*cpu);
    }
    mask
}

/// Sets the affinity of every thread in the cgroup. Later threads inherit it.
fn pin(cgroup: &VmCgroup, claim: &CpuClaim) -> io::Result<()> {
    let (wanted, all) = (mask(claim.cpus.iter().flatten()), mask(&cgroup.cpus()?));
    for thread in cgroup.threads()?.into_iter().map(Pid::from_raw) {
        let set = match sched_setaffinity(thread, &wanted) {
            // The set is empty, or the host allows the thread none of these CPUs.
            Err(Errno::EINVAL) => sched_setaffinity(thread, &all),
            set => set,
        };
        if set != Err(Errno::ESRCH) {
            set?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn claim(shares: u64, cpus: Option<&[usize]>) -> CpuClaim {
        let cpus = cpus.map(|cpus| cpus.iter().copied().collect());
        CpuClaim { shares, cpus }
    }

    fn entry(is_pause: bool, shares: u64, cpus: Option<&[usize]>) -> ContainerInfo {
        ContainerInfo {
            is_pause,
            cpu: claim(shares, cpus),
            ..Default::default()
        }
    }

    #[test]
    fn pods_weights_add_up_and_one_container_with_no_set_frees_the_vm() {
        let pause = |shares| entry(true, shares, Some(&[]));
        let app = |cpu| entry(false, 4096, Some(&[cpu]));
        let all = [pause(2), pause(1024), app(1), pause(512), app(3)];
        assert_eq!(sum(all[..1].iter()), claim(LEAST_SHARES, None));
        assert_eq!(sum(all.iter()), claim(1538, Some(&[1, 3])));
        let free = [pause(u64::MAX), entry(false, 2, None)];
        assert_eq!(sum(all.iter().chain(&free)), claim(MOST_SHARES, None));
    }
}
