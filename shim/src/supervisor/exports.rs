//! The host's files that the guest may see: those of its live containers, each exported once.

use std::collections::{HashMap, HashSet};

use squeezy_protocol::guest::Share;
use squeezy_protocol::supervisor::{Access, Export, ExportKind};

use super::share::{ServedDir, Tree};
use crate::error::{Context, Result};

/// Containers that ask for equal keys get the same export, and so one cache and one set of locks.
#[derive(PartialEq, Eq, Hash)]
struct Key {
    export: Export,
    /// The path may have come to name another file.
    identity: (u64, u64),
    pod: Option<u64>,
}

pub struct Exported {
    share: Share,
    /// Never reused, since the guest caches names.
    name: String,
    users: HashSet<u64>,
}

impl Exported {
    pub fn guest_path(&self) -> String {
        format!("{}/{}", self.share.mount_point(), self.name)
    }
}

pub struct Exports {
    dirs: HashMap<Share, ServedDir>,
    live: HashMap<Key, Exported>,
    last_name: u64,
}

impl Exports {
    /// There must be a directory for each share.
    pub fn new(dirs: HashMap<Share, ServedDir>) -> Self {
        Self {
            dirs,
            live: HashMap::new(),
            last_name: 0,
        }
    }

    /// Returns the guest's path for it.
    pub fn add(&mut self, pod: u64, container: u64, export: Export) -> Result<String> {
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
            export,
            identity,
            pod,
        };
        if let Some(exported) = self.live.get_mut(&key) {
            exported.users.insert(container);
            return Ok(exported.guest_path());
        }

        self.last_name += 1;
        let name = self.last_name.to_string();
        self.dirs[&share].attach(&name, &tree).context(&doing)?;
        let users = HashSet::from([container]);
        let exported = Exported { share, name, users };
        let path = exported.guest_path();
        self.live.insert(key, exported);
        Ok(path)
    }

    /// Returns the exports that only these containers used, for [`Self::withdraw`].
    pub fn release(&mut self, containers: &[u64]) -> Vec<Exported> {
        let unused = self.live.extract_if(|_, exported| {
            exported.users.retain(|user| !containers.contains(user));
            exported.users.is_empty()
        });
        unused.map(|(_, exported)| exported).collect()
    }

    pub fn withdraw(&self, exported: &Exported) -> Result<()> {
        let detached = self.dirs[&exported.share].detach(&exported.name);
        detached.context(format_args!("withdraw {}", exported.guest_path()))
    }
}
