//! Two sets of locks on one file stand for two VMs.

use std::collections::HashMap;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rustix::fs::OFlags;

use super::*;
use crate::export::{Budget, reopen};

const BYTES: u64 = 6;

struct Vm {
    locks: Locks,
    export: Arc<Export>,
    readable: File,
    writable: Arc<File>,
}

impl Vm {
    fn pair() -> [Self; 2] {
        let file = tempfile::tempfile().unwrap();
        let open = |mode| reopen(&file, mode).unwrap();
        [(); 2].map(|()| Self {
            locks: Locks::default(),
            export: Export::new(1, &open(OFlags::RDONLY), Budget::new(100), false).unwrap(),
            readable: open(OFlags::RDONLY).into(),
            writable: Arc::new(open(OFlags::RDWR).into()),
        })
    }

    /// A shared lock is taken through a file that is open only for reading.
    fn set(&self, kind: Kind, owner: u64, wanted: FileLock) -> bool {
        let file = match wanted.type_ {
            WRITE => &self.writable,
            _ => &self.readable,
        };
        let outcome = self.locks.set(file, &self.export, (kind, owner), &wanted);
        match outcome.map_err(|error| Errno::from_io_error(&error)) {
            Err(Some(Errno::AGAIN | Errno::USERS)) => false,
            outcome => outcome.is_ok() || panic!("{outcome:?}"),
        }
    }

    fn map(&self) -> bool {
        self.locks.map(&self.writable, &self.export).is_ok()
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn the_owners_of_two_vms_exclude_each_other_as_processes_would(
        steps in prop::collection::vec((0..4_usize, 0..3_u32, 0..BYTES, 0..BYTES), 0..40),
    ) {
        let (vms, mut held) = (Vm::pair(), [(); 4].map(|()| HashMap::new()));
        for (owner, type_, one, other) in steps {
            let (start, end) = (one.min(other), one.max(other));
            let others = (0..4).filter(|other| *other != owner).flat_map(|other| &held[other]);
            let is_free = type_ == UNLOCK || { others }.all(|(byte, theirs)| {
                !(start..=end).contains(byte) || (*theirs, type_) == (READ, READ)
            });
            let (vm, id, wanted) = (&vms[owner % 2], owner as u64, range(type_, start, end));
            if type_ != UNLOCK {
                let found = vm.locks.test(&vm.readable, id, &wanted).unwrap();
                prop_assert_eq!(found.type_ == UNLOCK, is_free);
            }
            prop_assert_eq!(vm.set(Kind::Range, id, wanted), is_free);
            for byte in (start..=end).filter(|_| is_free) {
                match type_ {
                    UNLOCK => held[owner].remove(&byte),
                    _ => held[owner].insert(byte, type_),
                };
            }
        }
    }

    /// A step of 3 is a mapping.
    #[test]
    fn a_vm_that_maps_never_has_a_lock_while_another_does(
        steps in prop::collection::vec((0..4_u64, 0..4_u32, 0..BYTES), 0..30),
    ) {
        let (vms, mut has_mapped) = (Vm::pair(), [false; 2]);
        let has_locks = |vm: &Vm| !vm.locks.0.lock().ranges.table.is_empty();
        for (owner, step, byte) in steps {
            let index = usize::from(owner % 2 == 1);
            let is_alone = !has_locks(&vms[1 - index]);
            if step == 3 {
                let is_mapped = vms[index].map();
                prop_assert_eq!(is_mapped, is_alone || !has_locks(&vms[index]));
                has_mapped[index] |= is_mapped;
            } else {
                vms[index].set(Kind::Range, owner, range(step, byte, byte));
            }
            prop_assert!(!(has_mapped.contains(&true) && vms.iter().all(has_locks)));
        }
    }
}

#[test]
fn a_claim_is_shared_within_its_vm_and_lasts_until_the_last_lock() {
    for kind in [Kind::Range, Kind::Flock] {
        let ([one, other], shared) = (Vm::pair(), range(READ, 1, 1));
        assert!(one.set(kind, 1, shared) && other.set(kind, 1, shared));
        assert!(!one.map());
        // The refusal has cost it nothing.
        assert!(other.set(kind, 1, UNLOCK_ALL) && !other.set(kind, 1, range(WRITE, 1, 1)));
        assert!(one.map() && one.set(kind, 2, shared));
        for owner in [1, 2] {
            assert!(!other.set(kind, 1, shared));
            assert!(one.set(kind, owner, UNLOCK_ALL));
        }
        assert!(other.set(kind, 1, shared) && !one.set(kind, 1, shared));
    }
}

#[test]
fn a_reader_may_wait_for_ever_for_a_writer_but_not_for_a_claim() {
    let ([one, other], all) = (Vm::pair(), |type_| range(type_, 0, END));
    assert!(one.map());
    for (held, expected) in [(WRITE, Errno::AGAIN), (READ, Errno::USERS)] {
        assert!(one.set(Kind::Range, 1, all(held)));
        let refused =
            (other.locks).set(&other.readable, &other.export, (Kind::Range, 1), &all(READ));
        assert_eq!(Errno::from_io_error(&refused.unwrap_err()), Some(expected));
    }
}
