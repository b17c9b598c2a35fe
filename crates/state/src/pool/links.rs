//! The symlinks in `pools`, by which new pods find their VM.

use std::fs;
use std::io::ErrorKind;
use std::path::PathBuf;

use sha2::{Digest, Sha256};
use squeezy_error::{Context, Result};
use squeezy_logging::{log_failure, root};

use super::lock::{Lock, lock, pools_dir};
use crate::{Identity, VmDir};

/// The path of the link to the VM that pods with this identity join.
pub fn link_of(identity: &Identity) -> Result<PathBuf> {
    let mut identity = identity.clone();
    identity.config = None;
    let json = serde_json::to_vec(&identity).context("describe the VM")?;
    Ok(pools_dir().join(&format!("{:x}", Sha256::digest(json))[..32]))
}

/// The path of a spare's link, which exists for as long as a pool may take the spare.
pub fn link_of_spare(vm: &VmDir) -> PathBuf {
    pools_dir().join(format!("spare-{}", vm.name()))
}

impl VmDir {
    /// The link by which new pods find this VM. A VM with no link is draining.
    pub(super) fn link(&self) -> Result<Option<PathBuf>> {
        let doing = "find the pool's link";
        for entry in fs::read_dir(pools_dir()).context(doing)? {
            let link = entry.context(doing)?.path();
            match fs::read_link(&link) {
                Ok(target) if target == self.0 => return Ok(Some(link)),
                Err(error) if error.kind() != ErrorKind::NotFound => {
                    return Err(error).context(doing);
                }
                _ => {}
            }
        }
        Ok(None)
    }

    fn unlink(&self, _: &Lock) -> Result<()> {
        let removed = self.link()?.map_or(Ok(()), fs::remove_file);
        removed.context("remove the pool's link")
    }

    /// Whether new pods of its pool come to this VM.
    pub fn is_in_pool(&self) -> Result<bool> {
        Ok(self.link()?.is_some())
    }

    /// Removes the VM's link, so that the pool's next pod starts another VM.
    pub async fn leave_pool(&self) -> Result<()> {
        self.unlink(&lock().await?)
    }

    /// Removes the directory of a VM that has stopped, and keeps its logs.
    pub async fn retire(&self) -> Result<()> {
        if !self.has_failed() {
            log_failure(&root(), self.record_stop().context("keep the VM's logs"));
        }
        let lock = lock().await?;
        self.unlink(&lock)?;
        self.remove()
    }
}
