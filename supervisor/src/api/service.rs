//! The calls of `host/protos/supervisor.proto`, for one connection.

use std::sync::Arc;

use async_trait::async_trait;
use squeezy_host::VERSION;
use squeezy_host::api::wire::{
    self, AddRequest, AddResponse, ChangeExportsRequest, ClaimCpuRequest, ConnectRequest,
    ContainerRef, CountersRequest, CountersResponse, Empty, ExportPaths, JoinRequest, JoinResponse,
    ResizeRequest, ResumeRequest, Supervisor, VmStatus,
};
use squeezy_host::error::{Context, Error, Result};
use tokio::sync::{Mutex, Notify, OwnedMutexGuard};
use ttrpc::asynchronous::TtrpcContext as Ctx;

use crate::driver::Driver;
use crate::pod::{Orphans, Pod};

/// What all connections share.
#[derive(Clone)]
pub struct Backend {
    pub driver: Arc<Driver>,
    pub orphans: Arc<Orphans>,
    /// Whether its clients may only ask questions.
    pub is_read_only: bool,
}

pub struct Service {
    /// The error is why the VM did not boot, or was not taken over.
    backend: Result<Backend>,
    /// Notified when the client tells the VM to stop.
    stop: Arc<Notify>,
    client_pid: u32,
    /// The pod whose lease this connection is. Holding the lock makes its calls run one at a time.
    pod: Arc<Mutex<Option<Pod>>>,
}

type Slot = OwnedMutexGuard<Option<Pod>>;

fn pod_in(slot: &mut Slot) -> Result<&mut Pod> {
    let none = || Error::Refused("this connection is no pod's lease".into());
    slot.as_mut().ok_or_else(none)
}

fn require_empty(slot: &Slot) -> Result<()> {
    match slot.is_some() {
        true => Err(Error::Exists("this connection is a lease already".into())),
        false => Ok(()),
    }
}

fn done(result: ttrpc::Result<()>) -> ttrpc::Result<Empty> {
    result.map(|()| Empty::new())
}

impl Service {
    pub fn new(backend: Result<Backend>, stop: Arc<Notify>, client_pid: u32) -> Self {
        Self {
            backend,
            stop,
            client_pid,
            pod: Arc::default(),
        }
    }

    /// The backend, for a call that changes anything.
    fn for_change(&self) -> Result<Backend> {
        match self.backend.clone()? {
            backend if backend.is_read_only => {
                Err(Error::Refused("this socket is read-only".into()))
            }
            backend => Ok(backend),
        }
    }

    /// Releases the connection's pod, once the call that is under way has ended.
    pub async fn close(&self) {
        if let Some(pod) = self.pod.lock().await.take() {
            pod.release().await;
        }
    }

    /// Runs a call on the lease to its end. ttrpc would drop it half done if the client died.
    async fn on_lease<T, F>(&self, call: impl FnOnce(Slot) -> F) -> ttrpc::Result<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let driver = self.for_change()?.driver;
        let slot = self.pod.clone().lock_owned().await;
        let result = tokio::spawn(call(slot)).await;
        let result = result.context("the supervisor failed")?;
        // The client learns the real cause from the VM's directory, once this process has gone.
        Ok(result.or_else(|error| driver.require_running().and(Err(error)))?)
    }
}

#[async_trait]
impl Supervisor for Service {
    async fn status(&self, _: &Ctx, _: Empty) -> ttrpc::Result<VmStatus> {
        let driver = self.backend.clone()?.driver;
        let status = tokio::spawn(async move { driver.status().await });
        Ok(status.await.context("the supervisor failed")??.into())
    }

    async fn counters(&self, _: &Ctx, request: CountersRequest) -> ttrpc::Result<CountersResponse> {
        let driver = self.backend.clone()?.driver;
        let all = tokio::spawn(async move { driver.counters(request.keys).await });
        Ok(CountersResponse {
            all: all.await.context("the supervisor failed")??,
            ..Default::default()
        })
    }

    async fn drain(&self, _: &Ctx, _: Empty) -> ttrpc::Result<Empty> {
        self.for_change()?.driver.drain().await?;
        Ok(Empty::new())
    }

    async fn stop(&self, _: &Ctx, _: Empty) -> ttrpc::Result<Empty> {
        if self.backend.is_ok() {
            self.for_change()?;
        }
        self.stop.notify_one();
        std::future::pending().await
    }

    async fn join(&self, _: &Ctx, request: JoinRequest) -> ttrpc::Result<JoinResponse> {
        if request.version != VERSION {
            let theirs = request.version;
            let cause = format!("this supervisor has version {VERSION}, not {theirs}");
            return Err(Error::Refused(cause).into());
        }
        let (driver, shim) = (self.backend.clone()?.driver, self.client_pid);
        self.on_lease(async move |mut slot: Slot| {
            require_empty(&slot)?;
            let plan = serde_json::from_slice(&request.plan).context("read the pod's settings")?;
            Ok(JoinResponse {
                pod: (slot.insert(Pod::join(driver, shim, request.name, &plan).await?)).number,
                ..Default::default()
            })
        })
        .await
    }

    async fn resume(&self, _: &Ctx, request: ResumeRequest) -> ttrpc::Result<Empty> {
        let orphans = self.backend.clone()?.orphans;
        let resumed = self.on_lease(async move |mut slot: Slot| {
            require_empty(&slot)?;
            *slot = Some(orphans.claim(request.pod)?);
            Ok(())
        });
        done(resumed.await)
    }

    async fn add_container(&self, _: &Ctx, request: AddRequest) -> ttrpc::Result<AddResponse> {
        let add = async move |mut slot: Slot| pod_in(&mut slot)?.add(request.into()).await;
        self.on_lease(add).await.map(Into::into)
    }

    async fn change_exports(
        &self,
        _: &Ctx,
        request: ChangeExportsRequest,
    ) -> ttrpc::Result<ExportPaths> {
        let driver = self.backend.clone()?.driver;
        self.on_lease(async move |mut slot: Slot| {
            let (pod, added) = (
                pod_in(&mut slot)?.number,
                request.added.into_iter().map(Into::into),
            );
            let changed =
                driver.change_exports(pod, request.container, request.kept, added.collect());
            Ok(ExportPaths {
                paths: changed.await?,
                ..Default::default()
            })
        })
        .await
    }

    async fn resize_container(&self, _: &Ctx, request: ResizeRequest) -> ttrpc::Result<Empty> {
        let (container, limit) = (request.container, wire::to_limit(request.limit));
        let resize = async move |mut slot: Slot| pod_in(&mut slot)?.resize(container, limit).await;
        done(self.on_lease(resize).await)
    }

    async fn claim_cpu(&self, _: &Ctx, request: ClaimCpuRequest) -> ttrpc::Result<Empty> {
        let driver = self.backend.clone()?.driver;
        let claimed = self.on_lease(async move |mut slot: Slot| {
            let (pod, claim) = (pod_in(&mut slot)?.number, request.claim.unwrap_or_default());
            driver.claim_cpu(pod, request.container, claim.into()).await
        });
        done(claimed.await)
    }

    async fn container_exited(&self, _: &Ctx, request: ContainerRef) -> ttrpc::Result<Empty> {
        let exit = async move |mut slot: Slot| pod_in(&mut slot)?.exit(request.container).await;
        done(self.on_lease(exit).await)
    }

    async fn remove_container(&self, _: &Ctx, request: ContainerRef) -> ttrpc::Result<Empty> {
        let remove = async move |mut slot: Slot| pod_in(&mut slot)?.remove(request.container).await;
        done(self.on_lease(remove).await)
    }

    async fn connect_network(&self, _: &Ctx, request: ConnectRequest) -> ttrpc::Result<Empty> {
        let (path, container) = (wire::to_path(request.namespace_path), request.container);
        let connect = async move |mut slot: Slot| pod_in(&mut slot)?.connect(path, container).await;
        done(self.on_lease(connect).await)
    }

    async fn disconnect_network(&self, _: &Ctx, _: Empty) -> ttrpc::Result<Empty> {
        let disconnect = async move |mut slot: Slot| pod_in(&mut slot)?.disconnect().await;
        done(self.on_lease(disconnect).await)
    }
}
