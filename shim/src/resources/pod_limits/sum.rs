//! The memory limit of a pod that has no cgroup on the host: the sum of its containers' limits. It
//! bounds the memory that outlives a container, such as files in a tmpfs.

use std::collections::HashMap;

use squeezy_util::Size;

/// Extra room for the pause process and the copies of small volumes. It also makes a container hit
/// its own limit before the pod's.
const SLACK: Size = Size::mib(8);

/// The containers' limits, from which the pod's limit is computed. CRI gives only their sum, and
/// does not say whether every container has a limit.
#[derive(Default)]
pub struct Members {
    /// The limits of the containers that have not exited, by their numbers.
    running: HashMap<u64, Option<Size>>,
    /// The highest sum of `running` so far, or CRI's declared sum if that is higher.
    highest: Size,
    /// A container with no limit has exited, and may have left any amount of memory behind.
    is_unbounded: bool,
}

impl Members {
    /// `declared` is the sum that CRI gave for the pod's sandbox.
    pub fn new(declared: Size) -> Self {
        Self {
            highest: declared,
            ..Self::default()
        }
    }

    pub fn set(&mut self, container: u64, limit: Option<Size>) {
        self.running.insert(container, limit);
        self.highest = (self.highest).max(self.running.values().flatten().copied().sum());
    }

    pub fn exit(&mut self, container: u64) {
        self.is_unbounded |= self.running.remove(&container) == Some(None);
    }

    pub fn limit(&self) -> Option<Size> {
        let has_none = self.is_unbounded || self.running.values().any(Option::is_none);
        (!has_none).then(|| self.highest + SLACK)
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
        let mut pod = Members::new(Size::mib(100));
        pod.set(1, None);
        assert_eq!(pod.limit(), None);
        pod.set(1, mib(10));
        assert_eq!(pod.limit(), mib(108));
        pod.set(2, None);
        pod.exit(2);
        assert_eq!(pod.limit(), None);
    }
}
