//! The memory limit of a pod as a whole. It bounds what outlives each container, such as files in
//! a tmpfs. On runc the kubelet sets it on the pod's cgroup, which here is in the guest.

use std::collections::HashMap;

use squeezy_host::agent::{self, context};
use squeezy_host::client::Lease;
use squeezy_host::error::Result;
use squeezy_protocol::Size;
use squeezy_protocol::agent::LimitPodRequest;
use tokio::sync::Mutex;

/// For the pause process and the copies of small volumes. It also lets a container that fills its
/// own limit meet that one first.
const SLACK: Size = Size::mib(8);

/// What the limit follows from. CRI tells of a pod's limits only in sum, and not whether every
/// container has one.
#[derive(Default)]
struct Members {
    /// The limits of the containers that have not exited, by their numbers.
    running: HashMap<u64, Option<Size>>,
    /// The most that those have come to, or that CRI has declared.
    highest: Size,
    /// One with no limit has exited, and may have left any amount.
    is_unbounded: bool,
}

impl Members {
    fn set(&mut self, container: u64, limit: Option<Size>) {
        self.running.insert(container, limit);
        self.highest = (self.highest).max(self.running.values().flatten().copied().sum());
    }

    fn exit(&mut self, container: u64) {
        self.is_unbounded |= self.running.remove(&container) == Some(None);
    }

    fn limit(&self) -> Option<Size> {
        let has_none = self.is_unbounded || self.running.values().any(Option::is_none);
        (!has_none).then(|| self.highest + SLACK)
    }
}

pub struct PodLimit(Mutex<State>);

struct State {
    members: Members,
    /// What the guest has.
    applied: Option<Size>,
}

impl PodLimit {
    /// `declared` is the sum that the kubelet gave for the pod's sandbox.
    pub fn new(declared: Size) -> Self {
        let members = Members {
            highest: declared,
            ..Members::default()
        };
        let applied = None;
        Self(Mutex::new(State { members, applied }))
    }

    /// Makes room for a container that is new, or is about to get a new limit.
    pub async fn cover(&self, lease: &Lease, container: u64, limit: Option<Size>) -> Result<()> {
        let mut state = self.0.lock().await;
        state.members.set(container, limit);
        let wanted = state.members.limit();
        if wanted != state.applied {
            let request = LimitPodRequest {
                pod: lease.pod,
                limit: wanted.map_or(0, Size::bytes),
                ..Default::default()
            };
            agent::call(lease.agent.limit_pod(context(), &request)).await?;
            state.applied = wanted;
        }
        Ok(())
    }

    pub async fn exit(&self, container: u64) {
        self.0.lock().await.members.exit(container);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mib(count: u64) -> Option<Size> {
        Some(Size::mib(count))
    }

    #[test]
    fn a_restart_adds_nothing_and_a_sidecar_does() {
        let mut pod = Members::default();
        pod.set(1, mib(64));
        pod.exit(1);
        pod.set(2, mib(64));
        assert_eq!(pod.limit(), mib(72));
        pod.set(3, mib(16));
        pod.exit(3);
        assert_eq!(pod.limit(), mib(88));
    }

    #[test]
    fn a_container_with_no_limit_lifts_it() {
        let mut pod = Members {
            highest: Size::mib(100),
            ..Members::default()
        };
        pod.set(1, None);
        assert_eq!(pod.limit(), None);
        pod.set(1, mib(10));
        assert_eq!(pod.limit(), mib(108));
        pod.set(2, None);
        pod.exit(2);
        assert_eq!(pod.limit(), None);
    }
}
