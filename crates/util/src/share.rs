//! The VM's two virtio-fs file systems, as the supervisor, the file server and the agent name them.

use serde::{Deserialize, Serialize};

/// The suffix of a marker file in a share's root, after an export's number. The marker lets the
/// guest change the "immutable" and "append only" flags through that export.
pub const MAY_SET_IMMUTABLE: &str = ".immutable";

/// A virtio-fs file system. A VM has two, because the cache policy is set per file system.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Share {
    /// Layers, upper directories and scratch disks. The host does not change them, so the guest keeps its cache.
    Images,
    /// Everything that the host may change under the guest.
    Volumes,
}

impl Share {
    pub const ALL: [Self; 2] = [Self::Images, Self::Volumes];

    pub fn tag(self) -> &'static str {
        match self {
            Self::Images => "images",
            Self::Volumes => "volumes",
        }
    }

    pub fn mount_point(self) -> String {
        format!("/shares/{}", self.tag())
    }
}
