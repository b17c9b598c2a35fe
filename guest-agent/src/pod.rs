//! What the containers of a pod share.

use std::collections::HashSet;
use std::sync::Arc;

use squeezy_protocol::agent::PodTmpfs;
use squeezy_protocol::guest;
use tokio::sync::{Mutex, MutexGuard};

use crate::cgroup::Cgroup;
use crate::error::{Context, Error, Result};
use crate::partition::Partition;
use crate::{boot, shares};

pub struct Pod {
    pub number: u64,
    /// The parent of its containers' partitions: tmpfs, written files' cache and page tables.
    pub partition: Arc<Partition>,
    state: Mutex<State>,
}

/// Held while a container is made or removed.
#[derive(Default)]
pub struct State {
    tmpfs: HashSet<String>,
    removed: bool,
}

impl Pod {
    pub fn new(number: u64) -> Result<Self> {
        Ok(Self {
            number,
            partition: Arc::new(Partition::new(None, None).context("make the pod's partition")?),
            state: Mutex::default(),
        })
    }

    pub async fn lock(&self) -> Result<MutexGuard<'_, State>> {
        let state = self.state.lock().await;
        if state.removed {
            return Err(Error::NotFound(format!("pod {} is gone", self.number)));
        }
        Ok(state)
    }

    pub fn mount_tmpfs(&self, state: &mut State, tmpfs: &PodTmpfs) -> Result<()> {
        let path = guest::pod_tmpfs(self.number, tmpfs.number);
        if !state.tmpfs.contains(&path) {
            let PodTmpfs {
                size, mode, gid, ..
            } = tmpfs;
            let options = format!("size={size},mode={mode:o},gid={gid}");
            boot::mount_new("tmpfs", "tmpfs", &path, &options)?;
            state.tmpfs.insert(path);
        }
        Ok(())
    }

    /// Its containers must be gone.
    pub async fn remove(&self, state: &mut State) -> Result<()> {
        state.removed = true;
        Cgroup::of_pod(self.number).remove().await?;
        if state.tmpfs.is_empty() {
            return Ok(());
        }
        for path in state.tmpfs.drain() {
            shares::detach(&path)?;
            std::fs::remove_dir(&path).context("remove a tmpfs's mount point")?;
        }
        std::fs::remove_dir(guest::pod_dir(self.number)).context("remove the pod's directory")
    }
}
