//! The containers of this shim's pod: making them, finding them and removing them.

mod create;
mod options;
mod placement;
mod settings;

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use containerd_shim_protos::api::CreateTaskRequest;
use containerd_shim_protos::events::task::{TaskCreate, TaskDelete, TaskIO};
use parking_lot::Mutex;
use slog::info;
use squeezy_api::client::Lease;
use squeezy_error::{Error, Result, blocking};
use squeezy_logging::log_failure;
use tokio::sync::Notify;

use crate::container::events::Events;
use crate::container::hooks::Hooks;
use crate::container::{Container, monitor};
use crate::exit::Exit;
use crate::resources::accounting::Account;
use crate::resources::pod_limits::PodLimits;
use crate::spec::GuestPids;
use crate::storage::{PodMounts, rootfs};

/// In a bundle, the name of a link to the directory of its container's VM.
pub const VM_LINK: &str = "vm";

/// Unmounts the root on another thread, since an unmount may wait for the file system to sync.
async fn unmount_root(bundle: &Path) -> Result<()> {
    let bundle = bundle.to_owned();
    blocking(move || rootfs::unmount(&bundle)).await
}

pub struct Pod {
    namespace: String,
    pub events: Events,
    /// Notified when a container has been removed.
    pub removed: Notify,
    containers: Mutex<HashMap<String, Arc<Container>>>,
    /// Held while a container is made or removed.
    membership: tokio::sync::Mutex<Membership>,
}

/// The pod's lease, and the other resources that its containers share.
#[derive(Default)]
struct Membership {
    /// Held from the first container's creation to the last container's removal.
    lease: Option<Arc<Lease>>,
    /// What the latest container was made by.
    settings: Option<settings::Settings>,
    mounts: PodMounts,
    /// `None` without a pause container. Such a pod is a single container.
    limits: Option<Arc<PodLimits>>,
    /// `None` unless the pod has its own cgroup on the host.
    account: Option<Arc<Account>>,
}

impl Pod {
    pub fn new(namespace: String, events: Events) -> Self {
        Self {
            namespace,
            events,
            removed: Notify::new(),
            containers: Mutex::default(),
            membership: tokio::sync::Mutex::default(),
        }
    }

    pub fn container(&self, id: &str) -> Result<Arc<Container>> {
        let container = self.containers.lock().get(id).cloned();
        container.ok_or_else(|| Error::NotFound("container not created".into()))
    }

    /// Finds a container, after waiting for any Create in progress. A containerd that has restarted
    /// meanwhile would otherwise consider the container gone, and never delete it.
    pub async fn find(&self, id: &str) -> Result<Arc<Container>> {
        if let Ok(container) = self.container(id) {
            return Ok(container);
        }
        let _membership = self.membership.lock().await;
        self.container(id)
    }

    /// Whether the pod has no container, after any Create that is under way.
    pub async fn is_empty(&self) -> bool {
        let _membership = self.membership.lock().await;
        self.containers.lock().is_empty()
    }

    /// Makes a container, and returns its pid.
    pub async fn create(&self, request: CreateTaskRequest) -> Result<u32> {
        let mut membership = self.membership.lock().await;
        if self.container(&request.id).is_ok() {
            return Err(Error::Exists(format!("container {}", request.id)));
        }
        let (container, payer) = create::run(self, &mut membership, &request).await?;
        let container = Arc::new(container);
        (self.containers.lock()).insert(request.id.clone(), container.clone());
        let io = TaskIO {
            stdin: request.stdin,
            stdout: request.stdout,
            stderr: request.stderr,
            terminal: request.terminal,
            ..Default::default()
        };
        self.events.publish(TaskCreate {
            container_id: request.id,
            bundle: request.bundle,
            rootfs: request.rootfs,
            io: Some(io).into(),
            pid: container.stand_in.pid,
            ..Default::default()
        });
        if let Some(watch) = payer {
            tokio::spawn(monitor::payer(container.clone(), watch));
        }
        tokio::spawn(monitor::stand_in(container.clone()));
        tokio::spawn(monitor::ooms(container.clone()));
        tokio::spawn(monitor::exit(container.clone(), container.first.clone()));
        Ok(container.stand_in.pid)
    }

    fn guest_pids(&self) -> GuestPids {
        let containers = self.containers.lock();
        let pids = containers.values().map(|container| {
            let is_running = container.first.exit().is_none();
            let guest = is_running.then(|| container.first.state().guest_pid);
            (container.stand_in.pid, guest)
        });
        pids.collect()
    }

    async fn leave_if_empty(&self, membership: &mut Membership) {
        if !self.containers.lock().is_empty() {
            return;
        }
        let Membership { lease, account, .. } = std::mem::take(membership);
        lease.iter().for_each(|lease| lease.end());
        if let Some(account) = account {
            account.close().await;
        }
    }

    pub async fn delete(&self, container: &Container) -> Result<Exit> {
        let exit = container.wait_for_removal().await?;
        let mut membership = self.membership.lock().await;
        self.container(&container.id)?;
        container.lease.remove(container.number()).await?;
        if let Some(sockets) = &container.sockets {
            sockets.close().await;
        }
        let log = &container.log;
        log_failure(log, unmount_root(&container.bundle).await);
        info!(log, "container removed");
        self.containers.lock().remove(&container.id);
        self.removed.notify_one();
        self.leave_if_empty(&mut membership).await;
        Hooks::poststop(&container.id, &container.bundle, log).await;

        self.events.publish(TaskDelete {
            container_id: container.id.clone(),
            pid: container.stand_in.pid,
            exit_status: exit.status,
            exited_at: Some(exit.at.clone()).into(),
            ..Default::default()
        });
        Ok(exit)
    }
}
