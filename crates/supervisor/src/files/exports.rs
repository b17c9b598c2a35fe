//! The table of a VM's exports, with a count of each one's users. Plain data, with no I/O.

use std::collections::HashMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use squeezy_util::share::Share;
use tokio::sync::Mutex;

use super::source::Key;

/// An export's share and number. The number is the export's file name in the share, and is never
/// reused, since the guest caches names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Location {
    pub share: Share,
    pub number: u64,
}

impl Location {
    pub fn guest_path(&self) -> String {
        format!("{}/{}", self.share.mount_point(), self.number)
    }
}

/// One counted reference to an export, as saved in a pod's record.
#[derive(Clone, Serialize, Deserialize)]
pub struct Attached {
    pub key: Key,
    pub location: Location,
}

/// Whether an export has been mounted in its share. The lock is held while it is being mounted.
type IsMounted = Arc<Mutex<bool>>;

pub struct ExportTable {
    by_key: HashMap<Key, Location>,
    users: HashMap<Location, (usize, IsMounted)>,
    last_number: u64,
}

impl ExportTable {
    /// Exports get numbers above `last_number`.
    pub fn new(last_number: u64) -> Self {
        Self {
            by_key: HashMap::new(),
            users: HashMap::new(),
            last_number,
        }
    }

    /// Adds a user to the export with this key, which gets a location if it is new.
    pub fn claim(&mut self, key: Key) -> (Attached, IsMounted) {
        let location = *self.by_key.entry(key.clone()).or_insert_with(|| {
            self.last_number += 1;
            let (share, number) = (key.share(), self.last_number);
            Location { share, number }
        });
        let (users, is_mounted) = self.users.entry(location).or_default();
        *users += 1;
        (Attached { key, location }, is_mounted.clone())
    }

    /// Adds a user to an export that an earlier supervisor has mounted.
    pub fn restore(&mut self, Attached { key, location }: &Attached) {
        self.by_key.insert(key.clone(), *location);
        let mounted = || (0, Arc::new(true.into()));
        self.users.entry(*location).or_insert_with(mounted).0 += 1;
    }

    pub fn has(&self, location: &Location) -> bool {
        self.users.contains_key(location)
    }

    /// Drops a user. After the last user, returns the export's location, to be withdrawn.
    pub fn release(&mut self, Attached { key, location }: Attached) -> Option<Location> {
        let (users, _) = self.users.get_mut(&location)?;
        *users -= 1;
        if *users > 0 {
            return None;
        }
        if self.by_key.get(&key) == Some(&location) {
            self.by_key.remove(&key);
        }
        self.users.remove(&location).map(|_| location)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn layer(inode: u64) -> Key {
        Key {
            identity: (1, inode),
            export: None,
        }
    }

    #[test]
    fn an_export_lasts_until_its_last_user_has_gone_and_its_name_is_not_used_again() {
        let mut table = ExportTable::new(0);
        let [first, second, other] = [1, 1, 2].map(|inode| table.claim(layer(inode)).0);
        let location = first.location;
        assert!(second.location == location && other.location != location);
        assert_eq!(table.release(first), None);
        assert_eq!(table.release(second), Some(location));
        assert!(table.has(&other.location) && !table.has(&location));
        assert_ne!(table.claim(layer(1)).0.location, location);
    }

    /// A supervisor has died after it gave up one pod's export, and before it saved that pod's record.
    #[test]
    fn two_restored_exports_of_one_file_are_each_withdrawn() {
        let mut earlier = ExportTable::new(0);
        let stale = earlier.claim(layer(1)).0;
        earlier.release(stale.clone());
        let current = earlier.claim(layer(1)).0;

        let mut table = ExportTable::new(9);
        table.restore(&stale);
        table.restore(&current);
        assert_eq!(table.release(stale.clone()), Some(stale.location));
        let (shared, is_mounted) = table.claim(layer(1));
        assert!(shared.location == current.location && *is_mounted.try_lock().unwrap());
        assert_eq!(table.claim(layer(2)).0.location.number, 10);
    }
}
