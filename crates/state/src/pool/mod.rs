//! How a shim finds its pool's VM, or gets a new one.

mod connect;
mod links;
mod lock;
pub mod spares;
pub mod spawn;

use std::collections::HashSet;
use std::fs;
use std::path::Path;

use squeezy_error::{Context, Error, Result};
use squeezy_logging::{log_failure, root};
use tokio::net::UnixStream;

use self::connect::retry_while_backlog_full;
use self::links::link_of;
use self::lock::{Lock, lock};
use crate::{Identity, Pool, VmDir};

/// What the config allows a tenant whose pod needs a new VM.
#[derive(Clone, Copy)]
pub struct PoolPolicy {
    pub most_pools: usize,
    pub takes_spares: bool,
}

/// Refuses a new pool if the tenant's annotations have already made `most` pools. The pool with no
/// annotation is always allowed, and a pool counts once however many of its VMs are draining.
fn check_pool_limit(pool: &Pool, most: usize, _: &Lock) -> Result<()> {
    let (tenant, vms) = (pool.tenant(), VmDir::live().context("list the VMs")?);
    let pools = vms.iter().filter_map(|vm| Some(vm.header().ok()??.pool));
    let splits = pools.filter(|other| other.tenant() == tenant);
    let splits = HashSet::<_>::from_iter(splits.filter_map(|other| other.split));
    if (pool.split.as_ref()).is_none_or(|split| splits.len() < most || splits.contains(split)) {
        return Ok(());
    }
    Err(Error::Refused(format!(
        "the pool {pool} would be one too many: the limit is {most} for a namespace's annotations \
         ([security] vms_per_namespace)"
    )))
}

/// After a config edit that needs no reboot, finds the pool's VM and renames its link to `link`.
fn relink(identity: &Identity, link: &Path, _: &Lock) -> Result<Option<VmDir>> {
    let mut vms = VmDir::live().context("list the VMs")?;
    vms.retain(|vm| vm.identity().is_ok_and(|found| found.can_become(identity)));
    let Some((old, vm)) = vms.into_iter().find_map(|vm| Some((vm.link().ok()??, vm))) else {
        return Ok(None);
    };
    fs::rename(old, link).context("link the pool to its VM")?;
    Ok(Some(vm))
}

impl VmDir {
    /// Connects to the supervisor of the VM that has this identity or can switch to it. If there is
    /// no such VM, takes a spare or starts a new VM.
    pub async fn connect_or_start(
        identity: &Identity,
        policy: PoolPolicy,
    ) -> Result<(Self, UnixStream)> {
        retry_while_backlog_full(async || Self::find_or_start(identity, policy).await).await
    }

    /// Returns `None` if the supervisor's backlog is full.
    async fn find_or_start(
        identity: &Identity,
        policy: PoolPolicy,
    ) -> Result<Option<(Self, UnixStream)>> {
        let link = link_of(identity)?;
        let lock = lock().await?;
        let linked = fs::read_link(&link).map(|dir| Ok(Some(Self(dir))));
        if let Some(dir) = linked.unwrap_or_else(|_| relink(identity, &link, &lock))? {
            match dir.connect_or_replace(&lock).await? {
                Some(dialed) => return Ok(dialed.stream().map(|stream| (dir, stream))),
                None => fs::remove_file(&link).context("remove a dead VM's link")?,
            }
        }
        // Nobody else would notice the death of an empty VM's supervisor.
        for other in Self::live().context("list the VMs")? {
            log_failure(&root(), other.connect_or_replace(&lock).await);
        }
        check_pool_limit(&identity.pool, policy.most_pools, &lock)?;
        if policy.takes_spares
            && let Some(dir) = spares::take(identity, &link, &lock)?
        {
            match dir.connect_or_replace(&lock).await? {
                Some(dialed) => return Ok(dialed.stream().map(|stream| (dir, stream))),
                None => fs::remove_file(&link).context("remove a dead VM's link")?,
            }
        }
        Self::start(identity, |_| Ok(link), &lock).await.map(Some)
    }
}
