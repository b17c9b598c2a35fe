//! The limits of a whole pod. The kubelet writes them to the pod's cgroup on the host, and this
//! module copies them to the pod's cgroup in the guest.
//!
//! The host's cgroup is read before each container is created or resized. It is watched too, because
//! the kubelet lowers the pod's limits only after the containers', and does not call the shim then.

mod sum;

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::fs::inotify::WatchFlags;
use slog::warn;
use squeezy_api::agent::{self, context};
use squeezy_api::client::Lease;
use squeezy_api::{CpuClaim, Request};
use squeezy_cgroup::{Cgroup, Limits, weight};
use squeezy_error::{Context, Error, Result};
use squeezy_protocol::agent::LimitPodRequest;
use squeezy_util::{Size, tolerate};

use self::sum::Members;
use crate::inotify::{self, Changes};

const RETRY_PAUSE: Duration = Duration::from_secs(2);

pub struct PodLimits {
    lease: Arc<Lease>,
    source: Source,
    /// The guest's current limits. `None` after a failed call, which may or may not have applied.
    applied: tokio::sync::Mutex<Option<Limits>>,
}

enum Source {
    Cgroup {
        cgroup: Cgroup,
        /// The number of the pause container, which claims the pod's CPU weight for the VM.
        pause: u64,
        declared_shares: u64,
    },
    Containers(Mutex<Members>),
}

/// A pod's CPU shares. cgroup v2 rounds shares down to a weight, so many small pods would add up to
/// almost nothing. The declared shares are used for as long as they give the cgroup's weight.
fn unrounded(of_cgroup: u64, declared: u64) -> u64 {
    match weight(declared) == weight(of_cgroup) {
        true => declared.max(of_cgroup),
        false => of_cgroup,
    }
}

fn watch_and_read(cgroup: &Cgroup) -> Result<Limits> {
    for dir in cgroup.dirs_of_limits() {
        // On cgroup v1, a pod may not have every controller yet.
        let watched = inotify::watch(&dir, WatchFlags::CLOSE_WRITE);
        tolerate(ErrorKind::NotFound, watched).context("watch the pod's cgroup")?;
    }
    cgroup.limits().context("read the pod's cgroup")
}

impl PodLimits {
    fn new(lease: &Arc<Lease>, source: Source) -> Arc<Self> {
        Arc::new(Self {
            lease: lease.clone(),
            source,
            applied: Some(Limits::default()).into(),
        })
    }

    /// Applies the limits of the pod's host cgroup, and follows them until the result is dropped.
    pub async fn follow(
        lease: &Arc<Lease>,
        cgroup: Cgroup,
        pause: u64,
        declared_shares: u64,
    ) -> Result<Arc<Self>> {
        let changes = Changes::new()?;
        let source = Source::Cgroup {
            cgroup,
            pause,
            declared_shares,
        };
        let limits = Self::new(lease, source);
        limits.apply().await?;
        tokio::spawn(keep_applying(Arc::downgrade(&limits), changes));
        Ok(limits)
    }

    /// For a pod with no host cgroup. `declared` is the memory that CRI gave for the sandbox.
    pub fn sum(lease: &Arc<Lease>, declared: Size) -> Arc<Self> {
        Self::new(lease, Source::Containers(Members::new(declared).into()))
    }

    /// Makes room for a container that is new, or is about to get a new limit.
    pub async fn cover(&self, container: u64, limit: Option<Size>) -> Result<()> {
        if let Source::Containers(members) = &self.source {
            members.lock().set(container, limit);
        }
        self.apply().await
    }

    pub fn exit(&self, container: u64) {
        if let Source::Containers(members) = &self.source {
            members.lock().exit(container);
        }
    }

    async fn apply(&self) -> Result<()> {
        let mut applied = self.applied.lock().await;
        let wanted = match &self.source {
            Source::Cgroup { cgroup, .. } => watch_and_read(cgroup)?,
            Source::Containers(members) => Limits {
                memory: members.lock().limit(),
                ..Limits::default()
            },
        };
        if *applied == Some(wanted) {
            return Ok(());
        }
        let old_shares = applied.take().map(|old| old.cpu_shares);
        let (lease, quota, shares) = (&self.lease, wanted.cpu_quota, wanted.cpu_shares);
        let request = LimitPodRequest {
            pod: lease.pod,
            limit: wanted.memory.map_or(0, Size::bytes),
            tasks: wanted.tasks.unwrap_or(0),
            cpu_quota_micros: quota.map_or(0, |quota| quota.micros),
            cpu_period_micros: quota.map_or(0, |quota| quota.period_micros),
            cpu_weight: if shares == 0 { 0 } else { weight(shares) },
            ..Default::default()
        };
        agent::call(lease.agent.limit_pod(context(), &request)).await?;
        if let Source::Cgroup {
            pause,
            declared_shares,
            ..
        } = self.source
            && old_shares != Some(shares)
        {
            let (shares, cpus) = (unrounded(shares, declared_shares), Some(BTreeSet::new()));
            let claim = Request::ClaimCpu(pause, CpuClaim { shares, cpus });
            // The lease keeps calls in order, and this one fails only if the pod has gone.
            drop(lease.call(claim));
        }
        *applied = Some(wanted);
        Ok(())
    }
}

async fn keep_applying(limits: Weak<PodLimits>, mut changes: Changes) {
    let mut last = Ok(());
    loop {
        changes.next(last.is_err().then_some(RETRY_PAUSE)).await;
        let Some(limits) = limits.upgrade() else {
            return;
        };
        let applied = limits.apply().await;
        match &applied {
            // The pod is being removed.
            Err(Error::NotFound(_)) => return,
            Err(cause) if applied != last => {
                warn!(limits.lease.log, "the pod keeps its old limits"; "cause" => %cause);
            }
            _ => {}
        }
        last = applied;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_declared_request_counts_only_within_its_cgroups_weight() {
        assert_eq!(
            [0, 25, 1024, u64::MAX].map(|n| unrounded(2, n)),
            [2, 25, 2, 2]
        );
    }
}
