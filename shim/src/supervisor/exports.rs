//! The host's files that the guest may see: those of its live containers, each exported once.

use std::collections::{HashMap, HashSet};

use serde::{Deserialize, Serialize};
use squeezy_protocol::guest::Share;
use squeezy_protocol::supervisor::{Access, Export, ExportKind};

use super::share::{ServedDir, Tree};
use crate::error::{Context, Result, log_failure};

/// There must be one for each share.
pub type Dirs = HashMap<Share, ServedDir>;

/// Containers that ask for equal keys get the same export, and so one cache and one set of locks.
#[derive(PartialEq, Serialize, Deserialize)]
struct Key {
    /// The path may have come to name another file.
    identity: (u64, u64),
    pod: Option<u64>,
    export: Export,
}

/// Where an export is. A name is never reused, since the guest caches names.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Place(Share, String);

impl Place {
    pub fn guest_path(&self) -> String {
        format!("{}/{}", self.0.mount_point(), self.1)
    }

    /// Returns whether it has gone. If not, the guest is still writing to it.
    pub fn withdraw(&self, dirs: &Dirs) -> bool {
        match dirs[&self.0].detach(&self.1) {
            Err(error) if error.kind() == std::io::ErrorKind::ResourceBusy => return false,
            detached => {
                log_failure(detached.context(format_args!("withdraw {}", self.guest_path())))
            }
        }
        true
    }
}

#[derive(Serialize, Deserialize)]
struct Exported {
    key: Key,
    place: Place,
    users: HashSet<u64>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Exports {
    live: Vec<Exported>,
    last_name: u64,
}

impl Exports {
    /// Returns the guest's path for it.
    pub fn add(&mut self, dirs: &Dirs, pod: u64, container: u64, export: Export) -> Result<String> {
        let (share, access, recursive, pod) = match export.kind {
            ExportKind::Layer => (Share::Images, Access::ReadOnly, false, None),
            ExportKind::Scratch => (Share::Images, Access::ReadWrite, false, Some(pod)),
            ExportKind::Volume { access, recursive } => {
                (Share::Volumes, access, recursive, Some(pod))
            }
        };
        let doing = format!("share {:?}", export.path);
        let tree = Tree::open(&export.path, access, recursive).context(&doing)?;
        let identity = tree.identity;
        let key = Key {
            identity,
            pod,
            export,
        };
        if let Some(exported) = self.live.iter_mut().find(|exported| exported.key == key) {
            exported.users.insert(container);
            return Ok(exported.place.guest_path());
        }

        // The host mounts an upper directory by its path, as when it commits a container.
        let Export { path, kind } = &key.export;
        let pin = (*kind == ExportKind::Scratch).then(|| Tree::open(path, Access::ReadOnly, false));
        let pin = pin.transpose().context(&doing)?;
        self.last_name += 1;
        let place = Place(share, self.last_name.to_string());
        dirs[&share].attach(&place.1, &tree, pin).context(&doing)?;
        let (path, users) = (place.guest_path(), HashSet::from([container]));
        self.live.push(Exported { key, place, users });
        Ok(path)
    }

    /// Returns what only these containers used, to be withdrawn.
    pub fn release(&mut self, containers: &[u64]) -> Vec<Place> {
        let unused = self.live.extract_if(.., |exported| {
            exported.users.retain(|user| !containers.contains(user));
            exported.users.is_empty()
        });
        unused.map(|exported| exported.place).collect()
    }

    /// Returns what a supervisor died halfway through adding or withdrawing, to be withdrawn.
    pub fn reconcile(&mut self, dirs: &Dirs) -> Result<Vec<Place>> {
        let mut strays = HashSet::new();
        for (share, dir) in dirs {
            let names = dir.names().context("list the VM's exports")?;
            strays.extend(names.into_iter().map(|name| Place(*share, name)));
        }
        let gone = self
            .live
            .extract_if(.., |exported| !strays.remove(&exported.place));
        let gone: Vec<_> = gone.map(|exported| exported.place).collect();
        Ok(gone.into_iter().chain(strays).collect())
    }
}
