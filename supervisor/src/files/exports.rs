//! The table of exports: where each is, and which containers use it. Plain data, with no I/O.

use std::collections::HashSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use squeezy_protocol::guest::Share;
use tokio::sync::Mutex;

use super::source::Key;

/// Where an export is. Its number is its name in the share, and is never used again, since the
/// guest caches names.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Place {
    pub share: Share,
    pub number: u64,
}

impl Place {
    pub fn guest_path(&self) -> String {
        format!("{}/{}", self.share.mount_point(), self.number)
    }
}

#[derive(Clone, Serialize, Deserialize)]
struct Exported {
    key: Key,
    place: Place,
    /// The containers that use it.
    users: HashSet<u64>,
    /// False while it has a place but is not mounted there yet.
    is_attached: bool,
    #[serde(skip)]
    attaching: Arc<Mutex<()>>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Exports {
    live: Vec<Exported>,
    last_number: u64,
}

impl Exports {
    /// Makes the container a user of the export with this key, which is added if it is new. Also
    /// returns the lock to hold while attaching it.
    pub fn claim(&mut self, container: u64, key: &Key) -> (Place, Arc<Mutex<()>>) {
        let found = self.live.iter().position(|exported| exported.key == *key);
        let index = found.unwrap_or_else(|| {
            self.last_number += 1;
            self.live.push(Exported {
                key: key.clone(),
                place: Place {
                    share: key.share(),
                    number: self.last_number,
                },
                users: HashSet::new(),
                is_attached: false,
                attaching: Arc::default(),
            });
            self.live.len() - 1
        });
        let exported = &mut self.live[index];
        exported.users.insert(container);
        (exported.place.clone(), exported.attaching.clone())
    }

    pub fn is_attached(&self, place: &Place) -> bool {
        (self.live.iter()).any(|exported| exported.place == *place && exported.is_attached)
    }

    pub fn set_attached(&mut self, place: &Place) {
        for exported in self.live.iter_mut().filter(|e| e.place == *place) {
            exported.is_attached = true;
        }
    }

    /// Drops these containers. Returns the exports that only they used, to be withdrawn.
    pub fn release(&mut self, containers: &[u64]) -> Vec<Place> {
        for exported in &mut self.live {
            exported.users.retain(|user| !containers.contains(user));
        }
        self.take_unused()
    }

    /// The same for one container, which keeps the exports at these paths of the guest's.
    pub fn release_except(&mut self, container: u64, kept: &[String]) -> Vec<Place> {
        for exported in &mut self.live {
            if exported.users.contains(&container) && !kept.contains(&exported.place.guest_path()) {
                exported.users.remove(&container);
            }
        }
        self.take_unused()
    }

    fn take_unused(&mut self) -> Vec<Place> {
        let unused = (self.live).extract_if(.., |exported| exported.users.is_empty());
        unused.map(|exported| exported.place).collect()
    }

    /// Makes the table agree with the places that are `found` in the shares. Returns those that a
    /// supervisor died halfway through adding or withdrawing, to be withdrawn.
    pub fn reconcile(&mut self, found: Vec<Place>) -> Vec<Place> {
        let numbers = found.iter().map(|place| place.number);
        self.last_number = numbers.fold(self.last_number, u64::max);
        let gone = (self.live).extract_if(.., |e| !e.is_attached || !found.contains(&e.place));
        let mut strays: Vec<_> = gone.map(|exported| exported.place).collect();
        strays.retain(|place| !found.contains(place));
        strays.extend(found.into_iter().filter(|place| !self.is_attached(place)));
        strays
    }
}

#[cfg(test)]
mod tests {
    use squeezy_host::api::{Export, ExportKind};

    use super::*;

    fn layer(inode: u64) -> Key {
        Key {
            identity: (1, inode),
            export: Export::new("/layer".into(), ExportKind::Layer),
        }
    }

    #[test]
    fn an_export_lasts_until_its_last_user_has_gone() {
        let mut exports = Exports::default();
        let place = exports.claim(1, &layer(1)).0;
        assert_eq!(exports.claim(2, &layer(1)).0, place);
        assert_eq!(exports.release(&[1]), []);
        assert_eq!(exports.release(&[2]), std::slice::from_ref(&place));
        assert_ne!(exports.claim(3, &layer(1)).0, place);
    }

    #[test]
    fn a_container_can_give_up_some_of_its_exports() {
        let mut exports = Exports::default();
        let [kept, shared, own] = [1, 2, 3].map(|n| exports.claim(1, &layer(n)).0);
        exports.claim(2, &layer(2));
        assert_eq!(exports.release_except(1, &[kept.guest_path()]), [own]);
        assert_eq!(exports.release(&[2]), [shared]);
        assert_eq!(exports.release(&[1]), [kept]);
    }

    #[test]
    fn what_was_half_done_is_withdrawn_and_its_name_is_not_used_again() {
        let mut exports = Exports::default();
        let [whole, half_added, half_withdrawn] = [1, 2, 3].map(|n| exports.claim(1, &layer(n)).0);
        exports.set_attached(&whole);
        exports.set_attached(&half_withdrawn);
        let unsaved = Place {
            number: 9,
            ..whole.clone()
        };
        let found = vec![whole.clone(), half_added.clone(), unsaved.clone()];
        assert_eq!(
            exports.reconcile(found),
            [half_withdrawn, half_added, unsaved]
        );
        assert!(exports.is_attached(&whole));
        assert_eq!(exports.claim(2, &layer(2)).0.number, 10);
    }
}
