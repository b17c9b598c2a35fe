//! What the containers of a pod share.

use std::collections::HashSet;
use std::sync::{Arc, PoisonError};

use squeezy_network::Namespace;
use squeezy_protocol::agent::{PodTmpfs, Tree};
use squeezy_protocol::session::Sessions;
use squeezy_protocol::{guest, mux};
use tokio::sync::{Mutex, MutexGuard};

use crate::cgroup::Cgroup;
use crate::error::{Context, Error, Result, blocking};
use crate::network::PodNetwork;
use crate::partition::Partition;
use crate::{boot, mirror, shares};

pub struct Pod {
    pub number: u64,
    /// The parent of its containers' partitions: tmpfs, written files' cache and page tables.
    pub partition: Arc<Partition>,
    pub sessions: Sessions<mux::Stream>,
    state: Mutex<State>,
    network: std::sync::Mutex<Option<PodNetwork>>,
}

/// Held while a container is made or removed.
#[derive(Default)]
pub struct State {
    tmpfs: HashSet<String>,
    removed: bool,
}

impl Pod {
    pub fn new(number: u64) -> Result<Self> {
        let partition = Partition::for_pod().context("make the pod's partition")?;
        let cgroup = Cgroup::of_pod(number);
        cgroup.make()?;
        cgroup.pass_controllers_down()?;
        Ok(Self {
            number,
            partition: Arc::new(partition),
            sessions: Sessions::default(),
            state: Mutex::default(),
            network: Default::default(),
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

    pub async fn mirror(&self, number: u64, tree: Tree) -> Result<()> {
        let mut state = self.lock().await?;
        let tmpfs = PodTmpfs {
            number,
            // The old content goes only after the new has come.
            size: 2 * guest::MAX_MIRROR.bytes(),
            ..Default::default()
        };
        self.mount_tmpfs(&mut state, &tmpfs)?;
        let root = guest::pod_tmpfs(self.number, number);
        blocking(move || mirror::apply(root.as_ref(), &tree).context("update the copy")).await
    }

    fn network(&self) -> std::sync::MutexGuard<'_, Option<PodNetwork>> {
        self.network.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub async fn connect(&self, settings: &[u8], namespace: Option<Namespace>) -> Result<()> {
        let _state = self.lock().await?;
        self.disconnect().await?;
        let network = PodNetwork::new(settings, namespace).await?;
        *self.network() = Some(network);
        Ok(())
    }

    pub async fn disconnect(&self) -> Result<()> {
        let Some(network) = self.network().take() else {
            return Ok(());
        };
        blocking(|| {
            drop(network);
            Ok(())
        })
        .await
    }

    pub fn with_network<T>(&self, action: impl FnOnce(&PodNetwork) -> T) -> Result<T> {
        let none = || Error::NotFound(format!("pod {} has no network", self.number));
        self.network().as_ref().map(action).ok_or_else(none)
    }

    /// Its containers must be gone.
    pub async fn remove(&self, state: &mut State) -> Result<()> {
        state.removed = true;
        self.sessions.clear();
        self.disconnect().await?;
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
