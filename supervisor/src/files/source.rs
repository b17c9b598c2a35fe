//! Opens a path of the host's that is to be exported.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use squeezy_host::api::{Access, Export, ExportKind};
use squeezy_host::error::{Context, Result, blocking, within};
use squeezy_protocol::guest::Share;

use super::share::Tree;

/// The path may be on a network file system that has stopped answering.
const TIMEOUT: Duration = Duration::from_secs(60);

/// Containers that ask for equal keys get the same export, and so one cache and one set of locks.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Key {
    /// The device and the inode, since the path may come to name another file.
    pub identity: (u64, u64),
    /// The pod that it is for, unless the whole VM shares it.
    pub pod: Option<u64>,
    pub export: Export,
}

impl Key {
    pub fn share(&self) -> Share {
        match self.export.kind {
            ExportKind::Layer | ExportKind::Scratch => Share::Images,
            ExportKind::Volume { .. } => Share::Volumes,
        }
    }
}

/// A file or directory that is open, and ready to be put in a share.
pub struct Source {
    pub key: Key,
    pub(super) tree: Tree,
    /// A read-only copy of a scratch directory, by which its entries are kept in place. The host
    /// mounts an upper directory by its path, as when it commits a container.
    pub(super) pin: Option<Tree>,
}

impl Source {
    pub async fn open(pod: u64, export: Export) -> Result<Self> {
        let doing = format!("share {:?}", export.path);
        let opened = blocking(move || Ok(Self::open_now(pod, export)));
        let opened = within(TIMEOUT, "its file system", opened).await;
        (opened.map_err(|error| error.during(&doing))??).context(&doing)
    }

    fn open_now(pod: u64, export: Export) -> std::io::Result<Self> {
        let (access, recursive, pod) = match export.kind {
            ExportKind::Layer => (Access::ReadOnly, false, None),
            ExportKind::Scratch => (Access::ReadWrite, false, Some(pod)),
            ExportKind::Volume { access, recursive } => (access, recursive, Some(pod)),
        };
        let tree = Tree::open(&export.path, access, recursive)?;
        let is_scratch = export.kind == ExportKind::Scratch;
        let pin = is_scratch.then(|| Tree::open(&export.path, Access::ReadOnly, false));
        Ok(Self {
            pin: pin.transpose()?,
            key: Key {
                identity: tree.identity,
                pod,
                export,
            },
            tree,
        })
    }
}
