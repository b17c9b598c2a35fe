//! A pod: the partition, cgroup, network and tmpfs mounts that its containers share.

pub mod container;
mod devices;
mod namespaces;
pub mod registry;
pub mod unix_relay;
pub mod warm_up;

use std::collections::HashSet;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use slog::{Logger, o};
use squeezy_error::{Context, Error, Result, blocking};
use squeezy_logging::root;
use squeezy_network::Namespace;
use squeezy_protocol::agent::{LimitPodRequest, PodTmpfs};
use squeezy_protocol::session::Sessions;
use squeezy_protocol::{guest, mux};
use squeezy_util::tolerate;
use tokio::sync::{Mutex, MutexGuard};

use crate::memory::partition::Partition;
use crate::memory::plugs::Plugs;
use crate::memory::sleep::Sleeper;
use crate::network::PodNetwork;
use crate::storage::shares;
use crate::sys::cgroup::Cgroup;
use crate::sys::threads::Threads;

pub struct Pod {
    pub number: u64,
    /// The parent of the containers' partitions. It holds tmpfs, written files and page tables.
    pub partition: Arc<Partition>,
    pub plugs: Plugs,
    pub sleeper: Arc<Sleeper>,
    /// True once the pod has had a container that stays awake.
    pub stays_awake: AtomicBool,
    /// True if the host sets the pod's CPU weight, which it does right after the pause container.
    pub has_own_weight: AtomicBool,
    pub log: Logger,
    pub threads: Threads,
    pub stream_threads: Threads,
    pub sessions: Sessions<mux::Stream>,
    state: Mutex<State>,
    network: parking_lot::Mutex<Option<PodNetwork>>,
}

/// The part of a pod that is locked while one of its containers is made.
#[derive(Default)]
pub struct State {
    /// The paths of its tmpfs mounts.
    tmpfs: HashSet<String>,
    removed: bool,
}

impl Pod {
    /// Makes the pod's partition and cgroup. This blocks.
    pub fn new(number: u64, name: String) -> Result<Self> {
        let partition = Arc::new(Partition::for_pod().context("make the pod's partition")?);
        let cgroup = Cgroup::of_pod(number);
        cgroup.make()?;
        cgroup.enable_controllers()?;
        cgroup.limit_tree()?;
        cgroup.limit(&LimitPodRequest::new())?;
        Ok(Self {
            number,
            sleeper: Sleeper::new(number, &cgroup, &partition),
            stays_awake: AtomicBool::new(false),
            has_own_weight: AtomicBool::new(false),
            partition,
            plugs: Plugs::default(),
            log: root().new(o!("pod" => name)),
            threads: Threads::default(),
            stream_threads: Threads::default(),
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

    pub async fn mount_tmpfs(&self, state: &mut State, tmpfs: &PodTmpfs) -> Result<()> {
        let path = guest::pod_tmpfs(self.number, tmpfs.number);
        if !state.tmpfs.contains(&path) {
            let (size, mode, uid, gid) = (tmpfs.size, tmpfs.mode, tmpfs.uid, tmpfs.gid);
            let options = format!("size={size},mode={mode:o},uid={uid},gid={gid}");
            let target = path.clone();
            blocking(move || crate::sys::mount_new("tmpfs", "tmpfs", &target, &options)).await?;
            state.tmpfs.insert(path);
        }
        Ok(())
    }

    pub async fn connect(&self, settings: &[u8], namespace: Option<Namespace>) -> Result<()> {
        let _state = self.lock().await?;
        self.disconnect().await?;
        let network = PodNetwork::new(settings, namespace).await?;
        *self.network.lock() = Some(network);
        Ok(())
    }

    pub async fn disconnect(&self) -> Result<()> {
        let Some(network) = self.network.lock().take() else {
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
        self.network.lock().as_ref().map(action).ok_or_else(none)
    }

    /// Starts the pod's removal: kills its processes, and ends its streams and its network.
    pub async fn close(&self) -> Result<MutexGuard<'_, State>> {
        // Kill first: a Create in progress has the lock, and may wait for one of these processes.
        Cgroup::of_pod(self.number).kill().await?;
        let mut state = self.state.lock().await;
        state.removed = true;
        self.plugs.close();
        self.sessions.clear();
        self.disconnect().await.map(|()| state)
    }

    /// Removes the pod's cgroup and tmpfs mounts. Its containers must be gone.
    pub async fn remove(&self, state: &mut State) -> Result<()> {
        let (number, mounts) = (self.number, state.tmpfs.clone());
        Cgroup::of_pod(number).empty().await?;
        blocking(move || {
            Cgroup::of_pod(number).remove()?;
            let remove_dir =
                |path: &str| tolerate(io::ErrorKind::NotFound, std::fs::remove_dir(path));
            for path in mounts {
                shares::detach(&path)?;
                remove_dir(&path).context("remove a tmpfs's mount point")?;
            }
            remove_dir(&guest::pod_dir(number)).context("remove the pod's directory")
        })
        .await
    }
}
