//! The calls of `crates/api/protos/supervisor.proto`, for one connection.

use std::sync::Arc;

use async_trait::async_trait;
use squeezy_api::Request;
use squeezy_api::wire::{
    CountersRequest, CountersResponse, Empty, LeaseCall, SleepOrder, Supervisor, VmStatus,
};
use squeezy_error::{Context, Error, Result, uncancelled};
use squeezy_state::VERSION;
use tokio::sync::{Notify, OwnedMutexGuard};
use ttrpc::asynchronous::TtrpcContext as Ctx;

use crate::pod::{Orphans, Pod, Slot, json};
use crate::state::VmState;

/// What all connections share.
#[derive(Clone)]
pub struct Backend {
    pub state: Arc<VmState>,
    pub orphans: Arc<Orphans>,
    /// Whether the connection may only make queries.
    pub is_read_only: bool,
}

pub struct Service {
    /// The error is why the VM did not boot, or was not taken over.
    backend: Result<Backend>,
    /// Notified when the client tells the VM to stop.
    stop: Arc<Notify>,
    client_pid: u32,
    /// The pod whose lease this connection is. Holding the lock makes its calls run one at a time.
    pod: Slot,
}

/// Carries out a call on a lease, and returns the answer as JSON.
async fn serve(
    backend: Backend,
    mut held: OwnedMutexGuard<Option<Pod>>,
    shim: u32,
    request: Request,
) -> Result<Vec<u8>> {
    let slot = OwnedMutexGuard::mutex(&held).clone();
    match (request, held.as_mut()) {
        (request, Some(pod)) => pod.serve(request, &slot).await,
        (Request::Join(name, plan), None) => {
            let pod = Pod::join(backend.state, shim, name, &plan).await?;
            json(held.insert(pod).number)
        }
        (Request::Resume(pod), None) => json(_ = held.insert(backend.orphans.claim(pod)?)),
        _ => Err(Error::Refused("this connection is no pod's lease".into())),
    }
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
        let backend = self.backend.clone()?;
        if backend.is_read_only {
            return Err(Error::Refused("this socket is read-only".into()));
        }
        Ok(backend)
    }

    /// Releases the connection's pod, once the call that is under way has ended.
    pub async fn close(&self) {
        if let Some(pod) = self.pod.lock().await.take() {
            pod.release().await;
        }
    }
}

#[async_trait]
impl Supervisor for Service {
    async fn status(&self, _: &Ctx, _: Empty) -> ttrpc::Result<VmStatus> {
        let state = self.backend.clone()?.state;
        Ok(uncancelled(async move { state.status().await }).await?)
    }

    async fn counters(&self, _: &Ctx, request: CountersRequest) -> ttrpc::Result<CountersResponse> {
        let (state, mut response) = (self.backend.clone()?.state, CountersResponse::new());
        response.all = uncancelled(async move { state.counters(request.keys).await }).await?;
        Ok(response)
    }

    async fn drain(&self, _: &Ctx, _: Empty) -> ttrpc::Result<Empty> {
        self.for_change()?.state.drain().await?;
        Ok(Empty::new())
    }

    async fn stop(&self, _: &Ctx, _: Empty) -> ttrpc::Result<Empty> {
        if self.backend.is_ok() {
            self.for_change()?;
        }
        self.stop.notify_one();
        std::future::pending().await
    }

    async fn order_sleep(&self, _: &Ctx, order: SleepOrder) -> ttrpc::Result<Empty> {
        let state = self.for_change()?.state;
        uncancelled(async move { state.order_sleep(order.pod, order.wakes).await }).await?;
        Ok(Empty::new())
    }

    async fn lease(&self, _: &Ctx, mut call: LeaseCall) -> ttrpc::Result<LeaseCall> {
        if call.version != VERSION {
            let theirs = call.version;
            let cause = format!("this supervisor has version {VERSION}, not {theirs}");
            return Err(Error::Refused(cause).into());
        }
        let (backend, held) = (self.for_change()?, self.pod.clone().lock_owned().await);
        let request = serde_json::from_slice(&call.json).context("read the shim's call")?;
        let state = backend.state.clone();
        let answer = uncancelled(serve(backend, held, self.client_pid, request)).await;
        // If the VM is stopping, the client reads the real cause from the VM's directory later.
        call.json = answer.or_else(|error| state.require_running().and(Err(error)))?;
        Ok(call)
    }
}
