//! Boots a VM for each distinct set of settings in the config, and tries each pool's sysctls in it.

use std::collections::{HashMap, HashSet};
use std::time::Instant;

use anyhow::{Context, Result};
use squeezy_api::client::Lease;
use squeezy_config::{Config, Sysctls, VmPlan};
use squeezy_state::{Identity, Pool, PoolPolicy};

use super::{Finding, TIMEOUT};
use crate::vms;

/// The pools that can share one VM's boot. A name of `None` stands for `[vm]`.
pub struct Group<'a> {
    first: Option<&'a str>,
    plan: VmPlan,
    /// Each distinct set of sysctls, with the first pool that has it.
    sysctls: Vec<(Option<&'a str>, Sysctls)>,
}

pub fn groups(config: &Config) -> Result<Vec<Group<'_>>> {
    let (mut groups, mut places, mut seen) = (Vec::new(), HashMap::new(), HashSet::new());
    for named in config.plans() {
        let (first, plan) = named?;
        let (sysctls, plan) = (plan.sysctls.clone(), plan.untuned());
        let place = *places
            .entry(serde_json::to_string(&plan)?)
            .or_insert_with(|| {
                groups.push(Group {
                    first,
                    plan,
                    sysctls: Vec::new(),
                });
                groups.len() - 1
            });
        if !sysctls.is_empty() && seen.insert((place, sysctls.clone())) {
            groups[place].sysctls.push((first, sysctls));
        }
    }
    Ok(groups)
}

/// Joins a private pool as a pod would.
async fn join(plan: VmPlan) -> Result<Lease> {
    let pool = Pool {
        namespace: Pool::CHECK_NAMESPACE.into(),
        kubernetes_namespace: None,
        split: Some(std::process::id().to_string()),
    };
    let policy = PoolPolicy {
        most_pools: usize::MAX,
        takes_spares: false,
    };
    Ok(Lease::join(Identity::new(pool, plan), policy, "check").await?)
}

fn naming<T>(pool: Option<&str>, outcome: Result<T>) -> Result<T> {
    match pool {
        Some(pool) => outcome.with_context(|| format!("for the pool {pool}")),
        None => outcome,
    }
}

impl Group<'_> {
    /// Boots the VM, adds a finding for each pool's sysctls, and waits until the VM has stopped.
    async fn probe(&self, findings: &mut Vec<Finding>) -> Result<()> {
        let lease = join(self.plan.clone()).await?;
        for (pool, sysctls) in &self.sysctls {
            let mut plan = self.plan.clone();
            plan.sysctls = sysctls.clone();
            let owner = pool.map_or("[vm]".into(), |pool| format!("the pool {pool}"));
            let taken = join(plan).await.map(|lease| lease.end());
            let taken = taken.map(|()| format!("the VM takes those of {owner}"));
            let fix = "correct that sysctl in the config";
            findings.push(Finding::of("sysctls", naming(*pool, taken), fix));
        }
        lease.end();
        let gone = tokio::time::timeout(TIMEOUT, vms::gone(&lease.dir)).await;
        gone.context("the VM did not stop")
    }

    pub async fn check(&self) -> Vec<Finding> {
        let (start, mut findings) = (Instant::now(), Vec::new());
        let booted = naming(self.first, self.probe(&mut findings).await);
        let (vmm, took) = (self.plan.vmm_kind.name(), start.elapsed());
        let whose = (self.first).map_or(String::new(), |pool| format!(" for the pool {pool}"));
        let booted =
            booted.map(|()| format!("a VM of {vmm}{whose} booted and stopped in {took:.1?}"));
        let fix = "`squeezy ls` lists the VM among the failed, and `squeezy logs` has its console";
        findings.push(Finding::of("boot", booted, fix));
        findings
    }
}
