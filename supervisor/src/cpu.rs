//! The VM's place on the host's CPUs, which follows from what its containers claim.

use std::io;

use nix::errno::Errno;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use squeezy_host::api::CpuClaim;
use squeezy_host::error::{Context, Result};

use crate::cgroup::Cgroup;

/// A tenth of a CPU's. With less, a busy host would starve the agent until the VM counted as failed.
const LEAST_SHARES: u64 = 102;
const MOST_SHARES: u64 = 1 << 18;

/// The claim of a VM that runs containers with these.
pub fn sum<'a>(claims: impl Iterator<Item = &'a CpuClaim>) -> CpuClaim {
    let (mut shares, mut cpus) = (0u64, Some(std::collections::BTreeSet::new()));
    for claim in claims {
        shares = shares.saturating_add(claim.shares);
        cpus = cpus.zip(claim.cpus.as_ref()).map(|(all, its)| &all | its);
    }
    CpuClaim {
        shares: shares.clamp(LEAST_SHARES, MOST_SHARES),
        cpus: cpus.filter(|cpus| !cpus.is_empty()),
    }
}

/// Gives a VM its claim. `old` is the one that it has, if that is known. This blocks.
pub fn apply(cgroup: &Cgroup, old: Option<&CpuClaim>, new: &CpuClaim) -> Result<()> {
    if old.is_none_or(|old| old.shares != new.shares) {
        let set = cgroup.set_cpu_shares(new.shares);
        set.context("set the VM's CPU weight")?;
    }
    if old.is_none_or(|old| old.cpus != new.cpus) {
        pin(cgroup, new).context("keep the VM to its containers' CPUs")?;
    }
    Ok(())
}

/// A thread that starts later has the CPUs of the one that starts it.
fn pin(cgroup: &Cgroup, claim: &CpuClaim) -> io::Result<()> {
    let inherited = sched_getaffinity(Pid::from_raw(0))?;
    let mut wanted = CpuSet::new();
    for cpu in claim.cpus.iter().flatten() {
        // One past the end of the set is none of this host's.
        let _ = wanted.set(*cpu);
    }
    for thread in cgroup.threads()? {
        let set = match sched_setaffinity(thread, &wanted) {
            // The set is empty, or the host lets it have none of these.
            Err(Errno::EINVAL) => sched_setaffinity(thread, &inherited),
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

    #[test]
    fn weights_add_up_and_one_container_with_no_set_frees_the_vm() {
        let pause = claim(2, Some(&[]));
        let all = [pause, claim(1024, Some(&[1])), claim(512, Some(&[3]))];
        assert_eq!(sum(all[..1].iter()), claim(LEAST_SHARES, None));
        assert_eq!(sum(all.iter()), claim(1538, Some(&[1, 3])));
        let free = [claim(u64::MAX, None)];
        assert_eq!(sum(all.iter().chain(&free)), claim(MOST_SHARES, None));
    }
}
