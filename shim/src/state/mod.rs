//! `/run/squeezy`. `docs/architecture.md` lists its files.

mod failures;
mod lock;
mod pools;
mod tally;

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use nix::mount::{MntFlags, umount2};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use squeezy_config::VmPlan;
use squeezy_protocol::VERSION;
use squeezy_protocol::guest::{REVISION, Share};
use squeezy_protocol::supervisor::{IDENTITY, Pool};

pub use self::tally::tally;
use crate::error::{Context, Result};

/// Pods share a VM if all of this is equal. So after a change to the config or the protocol,
/// new pods get a new VM while the old one drains.
#[derive(Serialize, Deserialize)]
pub struct Identity {
    pub version: u32,
    pub pool: Pool,
    pub plan: VmPlan,
    /// The guest's [`REVISION`]. The first release had none, and its VMs' links must keep their names.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    revision: Option<u32>,
}

impl Identity {
    /// Of a VM that this program would boot.
    pub fn new(pool: Pool, plan: VmPlan) -> Self {
        Self {
            version: VERSION,
            pool,
            plan,
            revision: Some(REVISION),
        }
    }
}

/// All that a supervisor needs to take over a running VM is in here.
#[derive(Clone)]
pub struct VmDir(PathBuf);

impl VmDir {
    pub fn at(path: PathBuf) -> Self {
        Self(path)
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn name(&self) -> String {
        let name = self.0.file_name().unwrap_or_default();
        name.to_string_lossy().into()
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    /// Replaces the file whole, or not at all.
    pub fn save(&self, name: &str, value: &impl Serialize) -> Result<()> {
        let (path, new) = (self.file(name), self.file("new"));
        let doing = format!("write {}", path.display());
        let json = serde_json::to_vec(value).context(&doing)?;
        let saved = fs::write(&new, json).and_then(|()| fs::rename(&new, path));
        saved
            .inspect_err(|_| _ = fs::remove_file(new))
            .context(&doing)
    }

    pub fn load<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        let doing = format!("read {}", self.file(name).display());
        match fs::read(self.file(name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            json => serde_json::from_slice(&json.context(&doing)?).context(&doing),
        }
    }

    pub fn identity(&self) -> Result<Identity> {
        self.load(IDENTITY)?
            .ok_or("it is missing")
            .context(IDENTITY)
    }

    /// Never recursive: below the shares are users' own files.
    fn remove(&self) -> Result<()> {
        let doing = format!("remove {}", self.0.display());
        for share in Share::ALL {
            let path = self.file(share.tag());
            let _ = umount2(&path, MntFlags::MNT_DETACH | MntFlags::UMOUNT_NOFOLLOW);
            let _ = fs::remove_dir(path);
        }
        for entry in fs::read_dir(&self.0).context(&doing)? {
            let removed = entry.and_then(|entry| fs::remove_file(entry.path()));
            removed.context(&doing)?;
        }
        fs::remove_dir(&self.0).context(&doing)
    }
}
