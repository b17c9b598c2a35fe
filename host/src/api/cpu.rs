//! What a container asks of the host's CPUs.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::wire;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct CpuClaim {
    /// Its weight, with 1024 for a request of one CPU.
    pub shares: u64,
    /// The host's CPUs that it may run on. `None` is for any.
    pub cpus: Option<BTreeSet<usize>>,
}

impl From<CpuClaim> for wire::CpuClaim {
    fn from(claim: CpuClaim) -> Self {
        Self {
            shares: claim.shares,
            is_pinned: claim.cpus.is_some(),
            cpus: claim.cpus.iter().flatten().map(|n| *n as u64).collect(),
            ..Default::default()
        }
    }
}

impl From<wire::CpuClaim> for CpuClaim {
    fn from(claim: wire::CpuClaim) -> Self {
        let cpus = claim.cpus.into_iter().flat_map(usize::try_from);
        Self {
            shares: claim.shares,
            cpus: claim.is_pinned.then(|| cpus.collect()),
        }
    }
}
