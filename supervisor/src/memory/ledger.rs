//! The ledger: the VM's pods and containers, and the memory that they entitle it to. It is plain
//! data, with no I/O.
//!
//! The grant is a ceiling that the VMM enforces. Below it, the guest plugs blocks as partitions
//! grow and unplugs them as partitions empty.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use squeezy_host::api::{CpuClaim, Names};
use squeezy_host::limits::{CONTAINERS, Limit, PODS};
use squeezy_protocol::Size;

/// What a container is granted beyond its limit, for partly used blocks and for what a process
/// needs before it joins its cgroup.
const SLACK: Size = Size::mib(16);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("pod {pod} has no container {container}")]
pub struct NotItsContainer {
    pod: u64,
    container: u64,
}

/// A container in the ledger.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Entry {
    pub pod: u64,
    pub id: String,
    pub names: Names,
    pub limit: Option<Size>,
    #[serde(default)]
    pub cpu: CpuClaim,
    #[serde(default)]
    pub is_pause: bool,
    pub running: bool,
}

impl Entry {
    pub fn new(pod: u64, id: String, limit: Option<Size>) -> Self {
        Self {
            pod,
            id,
            names: Names::default(),
            limit,
            cpu: CpuClaim::default(),
            is_pause: false,
            running: true,
        }
    }

    /// What the container adds to the grant. Its limit covers its own partition, its part of the
    /// pod's, and its kernel memory. Each may come to that many blocks, since one page in use keeps
    /// a block plugged. Its cache gives way to all three.
    fn allowance(&self) -> Size {
        match self.limit.map(|limit| limit.round_up(Size::BLOCK)) {
            _ if !self.running => Size::ZERO,
            Some(limit) => limit + limit + limit + SLACK,
            None => Size::MAX,
        }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Ledger {
    capacity: Size,
    last_number: u64,
    pods: BTreeSet<u64>,
    containers: BTreeMap<u64, Entry>,
    grant: Size,
}

impl Ledger {
    pub fn new(capacity: Size) -> Self {
        Self {
            capacity,
            last_number: 0,
            pods: BTreeSet::new(),
            containers: BTreeMap::new(),
            grant: Size::ZERO,
        }
    }

    pub fn grant(&self) -> Size {
        self.grant
    }

    pub fn pods(&self) -> &BTreeSet<u64> {
        &self.pods
    }

    pub fn containers(&self) -> impl Iterator<Item = (u64, &Entry)> {
        self.containers
            .iter()
            .map(|(number, entry)| (*number, entry))
    }

    fn next_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    fn raise(&mut self, more: Size) {
        self.grant = (self.grant + more).min(self.capacity);
    }

    pub fn entry(&mut self, pod: u64, container: u64) -> Result<&mut Entry, NotItsContainer> {
        let entry = self.containers.get_mut(&container);
        let entry = entry.filter(|entry| entry.pod == pod);
        entry.ok_or(NotItsContainer { pod, container })
    }

    pub fn find(&self, pod: u64, id: &str) -> Option<u64> {
        let mut all = self.containers();
        all.find_map(|(number, entry)| (entry.pod == pod && entry.id == id).then_some(number))
    }

    pub fn join(&mut self) -> Result<u64, Limit> {
        PODS.check(self.pods.len() + 1)?;
        let pod = self.next_number();
        self.pods.insert(pod);
        Ok(pod)
    }

    pub fn add(&mut self, entry: Entry) -> Result<u64, Limit> {
        CONTAINERS.check(self.containers.len() + 1)?;
        let container = self.next_number();
        self.raise(entry.allowance());
        self.containers.insert(container, entry);
        Ok(container)
    }

    pub fn resize(
        &mut self,
        pod: u64,
        container: u64,
        limit: Option<Size>,
    ) -> Result<(), NotItsContainer> {
        let entry = self.entry(pod, container)?;
        let before = entry.allowance();
        entry.limit = limit;
        let more = entry.allowance() - before;
        self.raise(more);
        Ok(())
    }

    pub fn exit(&mut self, pod: u64, container: u64) -> Result<(), NotItsContainer> {
        self.entry(pod, container)?.running = false;
        Ok(())
    }

    /// Removes a container, and returns it if the pod still had it.
    pub fn remove(&mut self, pod: u64, container: u64) -> Option<u64> {
        self.entry(pod, container).ok()?;
        self.containers.remove(&container).map(|_| container)
    }

    /// Removes a pod, and returns the containers that it still had.
    pub fn leave(&mut self, pod: u64) -> Vec<u64> {
        self.pods.remove(&pod);
        let members = self.containers.extract_if(.., |_, entry| entry.pod == pod);
        members.map(|(container, _)| container).collect()
    }

    fn allowed(&self) -> Size {
        self.containers.values().map(Entry::allowance).sum()
    }

    /// Whether the grant covers blocks that are held back, which can drain at any time.
    pub fn is_unsettled(&self) -> bool {
        self.grant > self.allowed()
    }

    /// Lowers the grant to what running containers may need, plus what the guest says that
    /// others hold back. `plugged` is by container, or by any other number for other partitions.
    /// `common` is plugged for no one pod. Whatever the guest says, this never raises the grant.
    pub fn settle(&mut self, plugged: impl IntoIterator<Item = (u64, Size)>, common: Size) {
        let running = self.containers.values().filter(|entry| entry.running);
        let unowned = common - running.map(|entry| entry.limit.unwrap_or(Size::MAX)).sum();
        let held =
            plugged.into_iter().map(
                |(container, plugged)| match self.containers.get(&container) {
                    Some(entry) if entry.running => plugged - entry.limit.unwrap_or(Size::MAX),
                    _ => plugged,
                },
            );
        let held = (held.sum::<Size>() + unowned).round_up(Size::BLOCK);
        self.grant = self.grant.min(self.allowed() + held);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const CAPACITY: Size = Size::mib(8192);

    #[test]
    fn an_exited_container_keeps_only_what_lingers() {
        let mut ledger = Ledger::new(CAPACITY);
        let pod = ledger.join().unwrap();
        let container = ledger
            .add(Entry::new(pod, "a".into(), Some(Size::mib(129))))
            .unwrap();
        assert_eq!(ledger.grant(), Size::mib(3 * 130) + SLACK);
        ledger.exit(pod, container).unwrap();
        ledger.settle([(container, Size::mib(4))], Size::ZERO);
        assert_eq!(ledger.grant(), Size::mib(4));
        assert!(ledger.is_unsettled());
        ledger.settle([], Size::ZERO);
        assert_eq!(ledger.grant(), Size::ZERO);
        assert!(!ledger.is_unsettled());
    }

    #[test]
    fn the_cache_of_one_that_has_gone_keeps_its_room_until_it_goes() {
        let mut ledger = Ledger::new(CAPACITY);
        let pod = ledger.join().unwrap();
        let mut add = |limit| ledger.add(Entry::new(pod, "a".into(), Some(Size::mib(limit))));
        let (reader, _idle) = (add(1000).unwrap(), add(10).unwrap());
        ledger.exit(pod, reader).unwrap();
        ledger.settle([], Size::mib(610));
        assert_eq!(ledger.grant(), Size::mib(630) + SLACK);
        ledger.settle([], Size::mib(10));
        assert!(!ledger.is_unsettled());
    }

    #[test]
    fn a_pod_cannot_touch_anothers_container() {
        let mut ledger = Ledger::new(CAPACITY);
        let (owner, pod) = (ledger.join().unwrap(), ledger.join().unwrap());
        let container = ledger.add(Entry::new(owner, "a".into(), None)).unwrap();
        let refusal = Err(NotItsContainer { pod, container });
        assert_eq!(ledger.exit(pod, container), refusal);
        assert_eq!(ledger.remove(pod, container), None);
        assert_eq!(ledger.leave(pod), Vec::<u64>::new());
        assert_eq!(ledger.leave(owner), [container]);
    }

    #[test]
    fn one_too_many_is_refused_and_changes_nothing() {
        let mut ledger = Ledger::new(CAPACITY);
        assert!((0..PODS.most).all(|_| ledger.join().is_ok()));
        assert_eq!(ledger.join(), Err(PODS));
        assert!(
            (0..CONTAINERS.most).all(|_| ledger.add(Entry::new(1, String::new(), None)).is_ok())
        );
        assert_eq!(
            ledger.add(Entry::new(1, String::new(), None)),
            Err(CONTAINERS)
        );
        assert_eq!(
            (ledger.pods().len(), ledger.containers().count()),
            (PODS.most, CONTAINERS.most)
        );
    }

    #[derive(Clone, Debug)]
    enum Step {
        Add(Option<u64>),
        Resize(Option<u64>),
        Exit,
        Remove,
        Settle(u64),
    }

    fn step() -> impl Strategy<Value = Step> {
        let bytes = || prop_oneof![9 => 1..1u64 << 30, 1 => any::<u64>()];
        let limit = || prop::option::weighted(0.9, bytes());
        prop_oneof![
            limit().prop_map(Step::Add),
            limit().prop_map(Step::Resize),
            Just(Step::Exit),
            Just(Step::Remove),
            bytes().prop_map(Step::Settle),
        ]
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn the_grant_covers_the_running_and_returns_to_zero(
            steps in prop::collection::vec((step(), 1..12u64), 0..60),
        ) {
            let mut ledger = Ledger::new(CAPACITY);
            let pod = ledger.join().unwrap();
            for (step, container) in steps {
                let before = ledger.grant();
                let known = ledger.entry(pod, container).is_ok();
                match step {
                    Step::Add(limit) => prop_assert!(ledger.add(Entry::new(pod, String::new(), limit.map(Size::new))).is_ok()),
                    Step::Resize(limit) => {
                        let resized = ledger.resize(pod, container, limit.map(Size::new));
                        prop_assert_eq!(resized.is_ok(), known);
                    }
                    Step::Exit => prop_assert_eq!(ledger.exit(pod, container).is_ok(), known),
                    Step::Remove => prop_assert_eq!(ledger.remove(pod, container).is_some(), known),
                    Step::Settle(claim) => {
                        ledger.settle([(container, Size::new(claim))], Size::new(claim));
                        prop_assert!(ledger.grant() <= before);
                    }
                }
                let needed = ledger.allowed();
                prop_assert!((needed.min(CAPACITY)..=CAPACITY).contains(&ledger.grant()));
                prop_assert_eq!(ledger.grant().round_down(Size::BLOCK), ledger.grant());
            }
            ledger.leave(pod);
            ledger.settle([], Size::ZERO);
            prop_assert_eq!(ledger.grant(), Size::ZERO);
        }
    }
}
