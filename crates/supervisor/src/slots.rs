//! A counting semaphore that shares a VM's bounded resource among pods, by a dynamic threshold.
//!
//! A pod may hold a fraction of what is still free. So a pod can take a lot while the VM is quiet,
//! and each greedy pod leaves room for the rest.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use tokio::sync::Notify;

pub struct Slots {
    /// A pod gets another slot only if more than this many are free for each slot that it holds.
    free_for_each: usize,
    state: Mutex<State>,
    freed: Notify,
}

struct State {
    free: usize,
    /// How many slots each holder has, if it has any.
    held: BTreeMap<u64, usize>,
}

/// A permit for one slot. Dropping it frees the slot.
pub struct Slot<'a> {
    slots: &'a Slots,
    holder: u64,
}

#[derive(Debug, PartialEq)]
pub enum Refusal {
    NoneFree,
    OverShare,
}

impl Slots {
    pub const fn new(count: usize, free_for_each: usize) -> Self {
        Self {
            free_for_each,
            state: Mutex::new(State {
                free: count,
                held: BTreeMap::new(),
            }),
            freed: Notify::const_new(),
        }
    }

    fn take_with(&self, holder: u64, free_for_each: usize) -> Result<Slot<'_>, Refusal> {
        let mut state = self.state.lock();
        let held = state.held.get(&holder).copied().unwrap_or(0);
        match state.free {
            0 => return Err(Refusal::NoneFree),
            free if free <= held * free_for_each => return Err(Refusal::OverShare),
            _ => state.free -= 1,
        }
        state.held.insert(holder, held + 1);
        Ok(Slot {
            slots: self,
            holder,
        })
    }

    pub fn try_take(&self, holder: u64) -> Result<Slot<'_>, Refusal> {
        self.take_with(holder, self.free_for_each)
    }

    /// Takes a free slot, even if the holder is over its share.
    pub fn try_take_any(&self, holder: u64) -> Result<Slot<'_>, Refusal> {
        self.take_with(holder, 0)
    }

    /// Waits until the holder may take a slot.
    pub async fn take(&self, holder: u64) -> Slot<'_> {
        loop {
            let freed = self.freed.notified();
            if let Ok(slot) = self.try_take(holder) {
                return slot;
            }
            freed.await;
        }
    }
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        let mut state = self.slots.state.lock();
        state.free += 1;
        if let Some(held @ 2..) = state.held.remove(&self.holder) {
            state.held.insert(self.holder, held - 1);
        }
        self.slots.freed.notify_waiters();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn all_for(slots: &Slots, holder: u64) -> Vec<Slot<'_>> {
        std::iter::from_fn(|| slots.try_take(holder).ok()).collect()
    }

    #[test]
    fn each_greedy_holder_leaves_room_for_the_next() {
        let slots = Slots::new(1024, 3);
        let held = Vec::from_iter((0..16).map(|holder| all_for(&slots, holder)));
        assert_eq!(
            Vec::from_iter(held[..3].iter().map(Vec::len)),
            [256, 192, 144]
        );
        assert_eq!(slots.try_take(0).err(), Some(Refusal::OverShare));
        assert!(slots.try_take(16).is_ok() && slots.try_take_any(0).is_ok());

        drop(held);
        assert_eq!(all_for(&slots, 0).len(), 256);
        assert!(slots.state.lock().held.is_empty());
    }

    #[tokio::test]
    async fn a_waiter_gets_the_slot_that_is_given_back() {
        let slots = Slots::new(1, 1);
        let first = slots.take(1).await;
        assert_eq!(slots.try_take(2).err(), Some(Refusal::NoneFree));
        let (second, ()) = tokio::join!(slots.take(2), async { drop(first) });
        assert_eq!(second.holder, 2);
    }
}
