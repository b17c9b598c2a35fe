//! The VM's two virtio-fs file systems, as the supervisor, the file server and the agent name them.

use serde::{Deserialize, Serialize};

/// A file in a share's root whose name is an export's number and this lets the guest change the
/// flags "immutable" and "append only" through that export.
pub const MAY_SET_IMMUTABLE: &str = ".immutable";

/// A virtio-fs filesystem. There are two because each has one cache policy.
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
