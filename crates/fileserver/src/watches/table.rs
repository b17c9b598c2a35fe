//! The guest's watches, and what becomes of each of the host's events. Plain data, with no I/O.

use std::collections::{BTreeSet, HashMap};
use std::ffi::{CStr, CString};

use libc::{
    IN_ATTRIB, IN_DELETE, IN_DELETE_SELF, IN_IGNORED, IN_ISDIR, IN_MOVED_TO, IN_Q_OVERFLOW,
    IN_UNMOUNT,
};

use super::queue::{Event, Queue};

/// A pod may have this many watches, however many other pods have taken.
const MIN_WATCHES: usize = 32;

/// The host's watch descriptors for one node.
#[derive(Clone, Copy, PartialEq)]
pub struct Descriptors {
    pub own: i32,
    /// For a directory, its parent's. The server's descriptor of a directory holds back its
    /// `IN_DELETE_SELF`, so only the parent tells of its removal.
    pub parent: Option<i32>,
}

struct Watch {
    descriptors: Descriptors,
    /// How many `FUSE_WATCH` the guest has not taken back.
    count: u64,
    /// The pod that the watch counts against.
    pod: i32,
    is_deleted: bool,
}

/// The nodes that one watch descriptor serves.
#[derive(Default)]
struct Users {
    nodes: BTreeSet<u64>,
    children: BTreeSet<u64>,
}

/// Events that a request of the guest's may cause: on a node, or on one of its entries.
pub struct Echo {
    pub node: u64,
    pub name: Option<CString>,
    pub mask: u32,
}

/// A change that the server is making for the guest, and the events that look like its own.
struct Change {
    echoes: Vec<Echo>,
    held: Queue,
}

#[derive(Default)]
pub struct Table {
    watches: HashMap<u64, Watch>,
    users: HashMap<i32, Users>,
    by_pod: HashMap<i32, usize>,
    changes: HashMap<u64, Change>,
    last_change: u64,
    pub queue: Queue,
    /// The nodes that may have been deleted or moved, and have yet to be looked at.
    pub suspects: BTreeSet<u64>,
}

impl Table {
    pub fn is_empty(&self) -> bool {
        self.watches.is_empty()
    }

    pub fn has(&self, node: u64) -> bool {
        self.watches.contains_key(&node)
    }

    pub fn nodes(&self) -> Vec<u64> {
        self.watches.keys().copied().collect()
    }

    /// Whether a pod may have another watch. It gets four fifths of what other pods have left.
    pub fn has_room(&self, pod: i32, limit: usize) -> bool {
        let own = self.by_pod.get(&pod).copied().unwrap_or(0);
        own < MIN_WATCHES || self.watches.len() + own / 4 < limit
    }

    pub fn descriptors(&self, node: u64) -> Option<Descriptors> {
        Some(self.watches.get(&node)?.descriptors)
    }

    /// Adds `count` watches to a node, with these descriptors. Returns those that nothing uses now.
    pub fn add(&mut self, node: u64, descriptors: Descriptors, count: u64, pod: i32) -> Vec<i32> {
        let watch = self.watches.entry(node).or_insert_with(|| {
            *self.by_pod.entry(pod).or_default() += 1;
            Watch {
                descriptors,
                count: 0,
                pod,
                is_deleted: false,
            }
        });
        watch.count = watch.count.saturating_add(count);
        let old = std::mem::replace(&mut watch.descriptors, descriptors);
        self.unlink(node, old);
        (self.users.entry(descriptors.own).or_default().nodes).insert(node);
        if let Some(parent) = descriptors.parent {
            self.users.entry(parent).or_default().children.insert(node);
        }
        self.take_unused(old)
    }

    /// Takes back `count` watches of a node. Returns the descriptors that nothing uses now.
    pub fn remove(&mut self, node: u64, count: u64) -> Vec<i32> {
        let Some(watch) = self.watches.get_mut(&node) else {
            return Vec::new();
        };
        watch.count = watch.count.saturating_sub(count);
        if watch.count > 0 {
            return Vec::new();
        }
        let (descriptors, pod) = (watch.descriptors, watch.pod);
        self.watches.remove(&node);
        match self.by_pod.get_mut(&pod) {
            Some(own) if *own > 1 => *own -= 1,
            _ => drop(self.by_pod.remove(&pod)),
        }
        self.unlink(node, descriptors);
        self.take_unused(descriptors)
    }

    fn unlink(&mut self, node: u64, Descriptors { own, parent }: Descriptors) {
        for descriptor in parent.into_iter().chain([own]) {
            if let Some(users) = self.users.get_mut(&descriptor) {
                users.nodes.remove(&node);
                users.children.remove(&node);
            }
        }
    }

    fn take_unused(&mut self, Descriptors { own, parent }: Descriptors) -> Vec<i32> {
        let is_unused = |users: &Users| users.nodes.is_empty() && users.children.is_empty();
        let mut unused = Vec::from_iter(parent.into_iter().chain([own]));
        unused.retain(|it| self.users.get(it).is_some_and(is_unused));
        unused.retain(|it| self.users.remove(it).is_some());
        unused
    }

    /// Holds back the events that `echoes` describe, until [`Self::end_change`].
    pub fn begin_change(&mut self, echoes: Vec<Echo>) -> u64 {
        self.last_change += 1;
        let held = Queue::default();
        (self.changes).insert(self.last_change, Change { echoes, held });
        self.last_change
    }

    /// Drops the events that were held back. The guest raises the same ones, for any change of the
    /// host's among them too. If the change was not made, all of them are the host's.
    pub fn end_change(&mut self, number: u64, was_made: bool) {
        if let Some(mut change) = self.changes.remove(&number).filter(|_| !was_made) {
            (change.held.take(usize::MAX).into_iter()).for_each(|event| self.report(event));
        }
    }

    /// Takes in an event of the host's.
    pub fn receive(&mut self, descriptor: i32, mask: u32, cookie: u32, name: Option<&CStr>) {
        if mask & IN_Q_OVERFLOW != 0 {
            for node in self.nodes() {
                self.queue.push(Event::of_node(node, IN_Q_OVERFLOW));
                self.suspects.insert(node);
            }
        }
        let users = self.users.get(&descriptor);
        let Some(users) = users.filter(|_| mask & (IN_IGNORED | IN_UNMOUNT) == 0) else {
            return;
        };
        if mask & IN_ISDIR != 0 && mask & (IN_DELETE | IN_MOVED_TO) != 0 {
            self.suspects.extend(&users.children);
        }
        for node in users.nodes.clone() {
            self.report(Event {
                node,
                mask,
                // The guest's own cookies count from 1 too.
                cookie: if cookie == 0 { 0 } else { cookie | 1 << 31 },
                name: name.map(Into::into),
            });
        }
    }

    fn report(&mut self, event: Event) {
        let is_like =
            |it: &Echo| it.node == event.node && it.name == event.name && it.mask & event.mask != 0;
        // The server's descriptor of a file holds back its `IN_DELETE_SELF`, but not this event.
        if event.name.is_none() && event.mask & (IN_ATTRIB | libc::IN_MOVE_SELF) != 0 {
            self.suspects.insert(event.node);
        }
        let mut changes = self.changes.values_mut();
        match changes.find(|change| change.echoes.iter().any(is_like)) {
            Some(change) => change.held.push(event),
            None if event.mask == IN_DELETE_SELF => self.deleted(event.node),
            None => self.queue.push(event),
        }
    }

    /// Tells the guest that a node has no link left, unless it has been told.
    pub fn deleted(&mut self, node: u64) {
        let watch = self.watches.get_mut(&node);
        if watch.is_some_and(|watch| !std::mem::replace(&mut watch.is_deleted, true)) {
            self.queue.push(Event::of_node(node, IN_DELETE_SELF));
        }
    }
}

#[cfg(test)]
mod tests {
    use libc::IN_CREATE;

    use super::*;

    const fn descriptors(own: i32, parent: Option<i32>) -> Descriptors {
        Descriptors { own, parent }
    }

    #[test]
    fn a_descriptor_lasts_while_its_node_or_a_child_is_watched() {
        let mut table = Table::default();
        assert!(table.add(1, descriptors(10, None), 2, 0).is_empty());
        assert!(table.add(2, descriptors(20, Some(10)), 1, 0).is_empty());
        assert!(table.remove(1, 1).is_empty() && table.has(1));
        assert!(table.remove(1, 1).is_empty() && !table.has(1));
        assert_eq!(table.add(2, descriptors(20, Some(30)), 0, 0), [10]);
        assert_eq!(table.remove(2, 1), [30, 20]);
        assert!(table.users.is_empty() && table.by_pod.is_empty());
    }

    #[test]
    fn an_echo_is_dropped_only_if_the_change_was_made() {
        for (was_made, expected) in [(true, &[c"other"][..]), (false, &[c"other", c"own"])] {
            let mut table = Table::default();
            table.add(1, descriptors(10, None), 1, 0);
            let (node, name, mask) = (1, Some(c"own".into()), IN_CREATE);
            let change = table.begin_change(vec![Echo { node, name, mask }]);
            table.receive(10, IN_CREATE, 0, Some(c"own"));
            table.receive(10, IN_CREATE, 0, Some(c"other"));
            table.end_change(change, was_made);
            let taken = table.queue.take(usize::MAX);
            let names = Vec::from_iter(taken.iter().filter_map(|it| it.name.as_deref()));
            assert_eq!(names, expected);
        }
    }

    #[test]
    fn a_pod_that_takes_all_it_can_leaves_some_for_the_next() {
        let (mut table, mut node) = (Table::default(), 0);
        let taken = [1, 2, 3].map(|pod| {
            let first = node;
            while table.has_room(pod, 5000) {
                node += 1;
                table.add(node, descriptors(1, None), 1, pod);
            }
            node - first
        });
        assert_eq!(taken, [4000, 800, 160]);
    }
}
