//! The ledger: the VM's pods and containers, and the grant that follows from their limits. It is
//! plain data, with no I/O.
//!
//! The grant is a ceiling that the VMM enforces. Below it, the guest plugs blocks as partitions
//! grow and unplugs them as partitions empty.

use std::collections::{BTreeMap, HashMap};

use squeezy_api::ContainerInfo;
use squeezy_api::limits::{CONTAINERS, PODS};
use squeezy_error::{Error, Result};
use squeezy_util::Size;

/// What a container is granted beyond its limit, for partly used blocks and for what a process
/// needs before it joins its cgroup.
const SLACK: Size = Size::mib(16);

/// A pod's containers, by their numbers.
pub type Containers = BTreeMap<u64, ContainerInfo>;

/// What a container adds to the grant. Its limit covers its own partition, its part of the pod's
/// partition, and its kernel memory. Each of the three may keep a limit's worth of blocks plugged,
/// since one page in use holds a block. The container's cache is reclaimed to make room for them.
fn allowance(container: &ContainerInfo) -> Size {
    match container.limit.map(|limit| limit.round_up(Size::BLOCK)) {
        _ if container.has_exited => Size::ZERO,
        Some(limit) => limit + limit + limit + SLACK,
        None => Size::MAX,
    }
}

#[derive(Clone)]
pub struct Ledger {
    capacity: Size,
    last_number: u64,
    pods: BTreeMap<u64, Containers>,
    grant: Size,
}

impl Ledger {
    /// `grant` is what the VMM has now. Pods and containers get numbers above `last_number`.
    pub fn new(capacity: Size, grant: Size, last_number: u64) -> Self {
        Self {
            capacity,
            last_number,
            pods: BTreeMap::new(),
            grant: grant.min(capacity).round_down(Size::BLOCK),
        }
    }

    pub fn grant(&self) -> Size {
        self.grant
    }

    pub fn pods(&self) -> &BTreeMap<u64, Containers> {
        &self.pods
    }

    /// Each container, as (pod number, container number, info).
    pub fn containers(&self) -> impl Iterator<Item = (u64, u64, &ContainerInfo)> {
        (self.pods.iter()).flat_map(|(pod, all)| all.iter().map(|(n, info)| (*pod, *n, info)))
    }

    /// The containers that have not exited, in the same form.
    pub fn running(&self) -> impl Iterator<Item = (u64, u64, &ContainerInfo)> {
        self.containers().filter(|(.., info)| !info.has_exited)
    }

    fn raise(&mut self, more: Size) {
        self.grant = (self.grant + more).min(self.capacity);
    }

    pub fn join(&mut self) -> Result<u64> {
        PODS.check(self.pods.len() + 1)?;
        self.last_number += 1;
        self.pods.insert(self.last_number, Containers::new());
        Ok(self.last_number)
    }

    /// Adds a pod that an earlier supervisor recorded.
    pub fn restore(&mut self, pod: u64, containers: Containers) {
        self.pods.insert(pod, containers);
        self.raise(self.allowed() - self.grant);
    }

    pub fn add(&mut self, pod: u64, container: ContainerInfo) -> Result<u64> {
        CONTAINERS.check(self.pods.values().map(Containers::len).sum::<usize>() + 1)?;
        self.last_number += 1;
        self.raise(allowance(&container));
        (self.pods.entry(pod).or_default()).insert(self.last_number, container);
        Ok(self.last_number)
    }

    /// Changes one of a pod's containers, and raises the grant if the container now needs more.
    pub fn edit(
        &mut self,
        pod: u64,
        number: u64,
        edit: impl FnOnce(&mut ContainerInfo),
    ) -> Result<()> {
        let unknown = || Error::NotFound(format!("pod {pod} has no container {number}"));
        let container = self.pods.get_mut(&pod).and_then(|all| all.get_mut(&number));
        let container = container.ok_or_else(unknown)?;
        let before = allowance(container);
        edit(container);
        let more = allowance(container) - before;
        self.raise(more);
        Ok(())
    }

    pub fn remove(&mut self, pod: u64, container: u64) {
        self.pods.get_mut(&pod).map(|all| all.remove(&container));
    }

    pub fn leave(&mut self, pod: u64) {
        self.pods.remove(&pod);
    }

    fn allowed(&self) -> Size {
        self.containers().map(|(.., info)| allowance(info)).sum()
    }

    /// The part of the grant that covers blocks that are held back, which can drain at any time.
    pub fn surplus(&self) -> Size {
        self.grant - self.allowed()
    }

    /// Lowers the grant to what running containers may need, plus what the guest reports as held
    /// back. `plugged` is each partition's size, by container number; other partitions have any
    /// other number. `common` is what is plugged for no one pod. No report can raise the grant.
    pub fn shrink_grant(&mut self, plugged: impl IntoIterator<Item = (u64, Size)>, common: Size) {
        let running = self.running();
        let limits = running.map(|(_, number, info)| (number, info.limit.unwrap_or(Size::MAX)));
        let limits: HashMap<_, _> = limits.collect();
        let beyond_limit = |(number, size)| size - limits.get(&number).copied().unwrap_or_default();
        let held: Size = plugged.into_iter().map(beyond_limit).sum();
        let held = held + (common - limits.values().copied().sum());
        self.grant = self.grant.min(self.allowed() + held.round_up(Size::BLOCK));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const CAPACITY: Size = Size::mib(8192);

    fn with_limit(limit: Option<Size>) -> ContainerInfo {
        ContainerInfo {
            limit,
            ..Default::default()
        }
    }

    fn exit(container: &mut ContainerInfo) {
        container.has_exited = true;
    }

    #[test]
    fn a_new_supervisor_keeps_the_grant_and_covers_every_recorded_container() {
        for (found, expected) in [(0, 46), (1000, 1000), (9999, 8192)] {
            let mut ledger = Ledger::new(CAPACITY, Size::mib(found), 50);
            ledger.restore(1, [(2, with_limit(Some(Size::mib(10))))].into());
            assert_eq!(
                (ledger.grant(), ledger.join()),
                (Size::mib(expected), Ok(51))
            );
        }
    }

    #[test]
    fn an_exited_container_keeps_only_what_lingers() {
        let mut ledger = Ledger::new(CAPACITY, Size::ZERO, 0);
        let pod = ledger.join().unwrap();
        let container = ledger.add(pod, with_limit(Some(Size::mib(129)))).unwrap();
        assert_eq!(ledger.grant(), Size::mib(3 * 130) + SLACK);
        ledger.edit(pod, container, exit).unwrap();
        ledger.shrink_grant([(container, Size::mib(4))], Size::ZERO);
        assert_eq!(ledger.grant(), Size::mib(4));
        assert!(ledger.surplus() > Size::ZERO);
        ledger.shrink_grant([], Size::ZERO);
        assert_eq!(ledger.grant(), Size::ZERO);
        assert!(ledger.surplus() == Size::ZERO);
    }

    #[test]
    fn the_cache_of_one_that_has_gone_keeps_its_room_until_it_goes() {
        let mut ledger = Ledger::new(CAPACITY, Size::ZERO, 0);
        let pod = ledger.join().unwrap();
        let mut add = |limit| ledger.add(pod, with_limit(Some(Size::mib(limit))));
        let (reader, _idle) = (add(1000).unwrap(), add(10).unwrap());
        ledger.edit(pod, reader, exit).unwrap();
        ledger.shrink_grant([], Size::mib(610));
        assert_eq!(ledger.grant(), Size::mib(630) + SLACK);
        ledger.shrink_grant([], Size::mib(10));
        assert!(ledger.surplus() == Size::ZERO);
    }

    #[test]
    fn a_pod_cannot_touch_anothers_container() {
        let mut ledger = Ledger::new(CAPACITY, Size::ZERO, 0);
        let (owner, pod) = (ledger.join().unwrap(), ledger.join().unwrap());
        let container = ledger.add(owner, with_limit(None)).unwrap();
        assert!(matches!(
            ledger.edit(pod, container, exit),
            Err(Error::NotFound(_))
        ));
        ledger.remove(pod, container);
        ledger.leave(pod);
        assert!(!ledger.pods()[&owner][&container].has_exited);
    }

    #[test]
    fn one_too_many_is_refused_and_changes_nothing() {
        let mut ledger = Ledger::new(CAPACITY, Size::ZERO, 0);
        assert!((0..PODS.most).all(|_| ledger.join().is_ok()));
        assert_eq!(ledger.join(), Err(Error::Refused(PODS.to_string())));
        assert!((0..CONTAINERS.most).all(|_| ledger.add(1, with_limit(None)).is_ok()));
        assert_eq!(
            ledger.add(1, with_limit(None)),
            Err(Error::Refused(CONTAINERS.to_string()))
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
        Shrink(u64),
    }

    fn step() -> impl Strategy<Value = Step> {
        let bytes = || prop_oneof![9 => 1..1u64 << 30, 1 => any::<u64>()];
        let limit = || prop::option::weighted(0.9, bytes());
        prop_oneof![
            limit().prop_map(Step::Add),
            limit().prop_map(Step::Resize),
            Just(Step::Exit),
            Just(Step::Remove),
            bytes().prop_map(Step::Shrink),
        ]
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn the_grant_covers_the_running_and_returns_to_zero(
            steps in prop::collection::vec((step(), 1..12u64), 0..60),
        ) {
            let mut ledger = Ledger::new(CAPACITY, Size::ZERO, 0);
            let pod = ledger.join().unwrap();
            for (step, container) in steps {
                let before = ledger.grant();
                let known = ledger.pods()[&pod].contains_key(&container);
                match step {
                    Step::Add(limit) => prop_assert!(ledger.add(pod, with_limit(limit.map(Size::new))).is_ok()),
                    Step::Resize(limit) => {
                        let resized = ledger.edit(pod, container, |info| info.limit = limit.map(Size::new));
                        prop_assert_eq!(resized.is_ok(), known);
                    }
                    Step::Exit => prop_assert_eq!(ledger.edit(pod, container, exit).is_ok(), known),
                    Step::Remove => ledger.remove(pod, container),
                    Step::Shrink(claim) => {
                        ledger.shrink_grant([(container, Size::new(claim))], Size::new(claim));
                        prop_assert!(ledger.grant() <= before);
                    }
                }
                let needed = ledger.allowed();
                prop_assert!((needed.min(CAPACITY)..=CAPACITY).contains(&ledger.grant()));
                prop_assert_eq!(ledger.grant().round_down(Size::BLOCK), ledger.grant());
            }
            ledger.leave(pod);
            ledger.shrink_grant([], Size::ZERO);
            prop_assert_eq!(ledger.grant(), Size::ZERO);
        }
    }
}
