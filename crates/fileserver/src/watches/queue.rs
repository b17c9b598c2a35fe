//! The events that wait for the guest. Plain data, with no I/O.

use std::collections::{HashMap, HashSet, VecDeque};
use std::ffi::CString;

use libc::{IN_DELETE_SELF, IN_Q_OVERFLOW};

/// How many events may wait for one node, which is Linux's default for an instance, and in all. So
/// a flood in one directory costs another none of its events.
const MAX_FOR_A_NODE: usize = 1 << 14;
const MAX_EVENTS: usize = 1 << 16;
/// The size of `struct fuse_event` without its name.
const HEADER: usize = 24;

/// An inotify event for a watched node.
#[derive(Clone, Debug, PartialEq)]
pub struct Event {
    pub node: u64,
    pub mask: u32,
    pub cookie: u32,
    /// The entry that the event is about, if that is not the node itself.
    pub name: Option<CString>,
}

impl Event {
    pub fn of_node(node: u64, mask: u32) -> Self {
        Self {
            node,
            mask,
            cookie: 0,
            name: None,
        }
    }

    fn name_bytes(&self) -> &[u8] {
        self.name.as_ref().map_or(&[], |it| it.as_bytes_with_nul())
    }

    fn encoded_len(&self) -> usize {
        HEADER + self.name_bytes().len().next_multiple_of(8)
    }

    /// Appends the event as a `struct fuse_event`, from our kernel patches.
    pub fn encode(&self, to: &mut Vec<u8>) {
        let end = to.len() + self.encoded_len();
        to.extend(self.node.to_ne_bytes());
        to.extend(
            [self.mask, self.cookie]
                .map(u32::to_ne_bytes)
                .as_flattened(),
        );
        to.extend(((self.encoded_len() - HEADER) as u64).to_ne_bytes());
        to.extend(self.name_bytes());
        to.resize(end, 0);
    }
}

#[derive(Default)]
pub struct Queue {
    events: VecDeque<Event>,
    counts: HashMap<u64, usize>,
    /// The nodes for which an `IN_Q_OVERFLOW` is waiting.
    overflowed: HashSet<u64>,
}

impl Queue {
    pub fn is_empty(&self) -> bool {
        self.events.is_empty()
    }

    /// Adds an event, unless it repeats the last. If there is no room, the node gets an overflow.
    pub fn push(&mut self, mut event: Event) {
        let count = self.counts.get(&event.node).copied().unwrap_or(0);
        let is_full = count >= MAX_FOR_A_NODE || self.events.len() >= MAX_EVENTS;
        if self.events.back() == Some(&event) {
            return;
        }
        // A node is deleted only once.
        if is_full && event.mask != IN_DELETE_SELF {
            event = Event::of_node(event.node, IN_Q_OVERFLOW);
        }
        if event.mask != IN_Q_OVERFLOW || self.overflowed.insert(event.node) {
            self.counts.insert(event.node, count + 1);
            self.events.push_back(event);
        }
    }

    /// Takes the oldest events, as many as fit in `bytes` when encoded.
    pub fn take(&mut self, mut bytes: usize) -> Vec<Event> {
        let mut taken = Vec::new();
        while let Some(event) = self.events.pop_front_if(|it| it.encoded_len() <= bytes) {
            bytes -= event.encoded_len();
            match self.counts.get_mut(&event.node) {
                Some(count) if *count > 1 => *count -= 1,
                _ => drop(self.counts.remove(&event.node)),
            }
            if event.mask == IN_Q_OVERFLOW {
                self.overflowed.remove(&event.node);
            }
            taken.push(event);
        }
        if self.is_empty() {
            *self = Self::default();
        }
        taken
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn created(node: u64, number: usize) -> Event {
        Event {
            name: CString::new(number.to_string()).ok(),
            ..Event::of_node(node, libc::IN_CREATE)
        }
    }

    #[test]
    fn a_flood_ends_in_one_overflow_and_spares_another_node() {
        let mut queue = Queue::default();
        (0..3 * MAX_FOR_A_NODE).for_each(|number| queue.push(created(1, number)));
        queue.push(created(2, 0));
        let taken = queue.take(usize::MAX);
        let rest = [Event::of_node(1, IN_Q_OVERFLOW), created(2, 0)];
        assert_eq!(taken[MAX_FOR_A_NODE..], rest);
        queue.push(created(1, 0));
        assert_eq!(queue.take(usize::MAX), [created(1, 0)]);
    }

    #[test]
    fn floods_in_many_nodes_are_bounded_together() {
        let mut queue = Queue::default();
        (0..4 * MAX_EVENTS).for_each(|number| queue.push(created(number as u64 % 64, number)));
        assert_eq!(queue.take(usize::MAX).len(), MAX_EVENTS + 64);
    }

    #[test]
    fn a_reply_has_only_whole_events() {
        let (mut queue, mut bytes) = (Queue::default(), Vec::new());
        (0..3).for_each(|number| queue.push(created(1, number)));
        (queue.take(95).iter()).for_each(|event| event.encode(&mut bytes));
        assert_eq!((bytes.len(), queue.take(32).len()), (64, 1));
    }
}
