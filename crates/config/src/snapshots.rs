//! The table `[snapshots]`.

use std::path::PathBuf;

use serde::{Deserialize, Serialize, Serializer};
use squeezy_util::Size;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Snapshots {
    #[serde(deserialize_with = "super::paths::absolute")]
    pub directory: PathBuf,
    /// The most that all the node's snapshots together may take. With 0, none is taken or used.
    #[serde(serialize_with = "exact")]
    pub max_size: Size,
}

impl Default for Snapshots {
    fn default() -> Self {
        Self {
            directory: "/var/lib/squeezy/snapshots".into(),
            max_size: Size::mib(10 << 10),
        }
    }
}

fn exact<S: Serializer>(size: &Size, to: S) -> Result<S::Ok, S::Error> {
    size.exact().serialize(to)
}
