//! One pod in the VM, for as long as its shim holds a lease.
//!
//! Each pod's calls run one at a time, in a task of their own. So a wait for the guest or for a disk
//! holds up that pod alone.

mod containers;
mod network;
mod node_sysctls;
mod orphans;

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use slog::{Logger, info, o, warn};
use squeezy_api::agent::{self, context};
use squeezy_api::{ExportId, Request};
use squeezy_config::VmPlan;
use squeezy_error::{Context, Error, Result, blocking};
use squeezy_logging::log_failure;
use squeezy_network::Tag;
use squeezy_state::process::ProcessId;
use squeezy_state::{counters, pod_record};

pub use self::orphans::Orphans;
use crate::files::Attached;
use crate::memory::Containers;
use crate::network::{PodNetwork, WiringRecord};
use crate::state::VmState;

/// The pause before the guest is asked again to remove a pod or a container.
const REMOVAL_PAUSE: Duration = Duration::from_secs(2);

/// The pod that a connection is the lease of, if any.
pub type Slot = Arc<tokio::sync::Mutex<Option<Pod>>>;

/// All that the next supervisor needs to take a pod over. It is saved as `pod-N.json`, before any
/// answer that depends on it.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Record {
    name: String,
    shim: Option<ProcessId>,
    network: Option<WiringRecord>,
    /// The tag of every channel that the guest has been given. The guest's end of a channel can
    /// outlive the host's.
    tags: Vec<Tag>,
    /// The pod's part of the ledger, as of the last save.
    containers: Containers,
    /// Each container's exports.
    exports: BTreeMap<u64, BTreeMap<ExportId, Attached>>,
}

pub struct Pod {
    pub number: u64,
    state: Arc<VmState>,
    record: Record,
    network: Option<PodNetwork>,
    /// The containers that the guest has failed to remove at the first try.
    unremoved: HashSet<u64>,
    log: Logger,
}

pub fn json(answer: impl Serialize) -> Result<Vec<u8>> {
    serde_json::to_vec(&answer).context("encode the answer")
}

async fn repeat_removal<F: Future<Output = Result<()>>>(remove: impl Fn() -> F) {
    while remove().await.is_err() {
        tokio::time::sleep(REMOVAL_PAUSE).await;
    }
}

impl Pod {
    fn new(state: Arc<VmState>, number: u64, record: Record) -> Self {
        Self {
            number,
            log: state.log.new(o!("pod" => record.name.clone())),
            state,
            record,
            network: None,
            unremoved: HashSet::new(),
        }
    }

    /// Adds a pod to the ledger and to the guest.
    pub async fn join(state: Arc<VmState>, shim: u32, name: String, plan: &VmPlan) -> Result<Self> {
        let number = state.join().inspect_err(|error| {
            warn!(state.log, "pod refused"; "pod" => &name, "cause" => %error);
        })?;
        let record = Record {
            name,
            ..Record::default()
        };
        let mut pod = Self::new(state, number, record);
        info!(pod.log, "pod joined"; "number" => number);
        if let Err(error) = pod.set_up(shim, plan).await {
            warn!(pod.log, "pod failed to start"; "cause" => %error);
            pod.release().await;
            return Err(error);
        }
        Ok(pod)
    }

    async fn set_up(&mut self, shim_pid: u32, plan: &VmPlan) -> Result<()> {
        self.state.tune(plan).await?;
        let (number, name) = (self.number, self.record.name.clone());
        let (shim, request) = blocking(move || {
            let shim = ProcessId::of(shim_pid).context("find the pod's shim")?;
            Ok((shim, node_sysctls::with_new_pod(number, name)))
        })
        .await?;
        self.record.shim = Some(shim);
        self.save().await?;
        // No timeout: the shim has its own, and giving up here could leave the guest with a pod
        // that the host has forgotten.
        agent::wait(self.state.vm.agent.add_pod(context(), &request)).await?;
        Ok(())
    }

    /// Carries out a call from the pod's shim, and returns the answer as JSON.
    pub async fn serve(&mut self, request: Request, slot: &Slot) -> Result<Vec<u8>> {
        match request {
            Request::Join(..) | Request::Resume(_) => {
                Err(Error::Exists("this connection is a lease already".into()))
            }
            Request::Add(container) => json(self.add(container).await?),
            Request::ChangeExports(container, kept, added) => {
                json(self.change_exports(container, &kept, added).await?)
            }
            Request::Resize(container, limit) => {
                self.edit(container, |info| info.limit = limit)?;
                json(self.shrink_and_save().await?)
            }
            Request::ClaimCpu(container, claim) => {
                self.edit(container, |info| info.cpu = claim)?;
                json(self.save().await?)
            }
            Request::Exited(container) => {
                self.edit(container, |info| info.has_exited = true)?;
                json(self.shrink_and_save().await?)
            }
            Request::Remove(container) => json(self.remove(container, slot).await?),
            Request::Connect(path, into) => json(self.connect(path, into.unwrap_or(0)).await?),
            Request::Disconnect => json(self.disconnect().await?),
            Request::Count(event) => {
                counters::count(event);
                json(())
            }
        }
    }

    /// The pod's containers in the ledger.
    fn containers(&self) -> Containers {
        let data = self.state.data();
        (data.ledger.pods().get(&self.number).cloned()).unwrap_or_default()
    }

    async fn save(&mut self) -> Result<()> {
        self.record.containers = self.containers();
        let (name, record) = (pod_record(self.number), self.record.clone());
        (self.state.write(move |dir| dir.save(&name, &record))).await
    }

    async fn shrink_and_save(&mut self) -> Result<()> {
        self.state.shrink_grant().await.and(self.save().await)
    }

    async fn remove_from_guest(&self) -> Result<()> {
        let (guest, pod) = (&self.state.vm.agent, self.number.into());
        let removed = agent::call(guest.remove_pod(context(), &pod)).await;
        removed.map(drop)
    }

    /// Removes the pod and all its resources, from the guest and from the host.
    pub async fn release(mut self) {
        let (state, log, number) = (self.state.clone(), self.log.clone(), self.number);
        if state.require_running().is_err() {
            return;
        }
        if !self.containers().is_empty() {
            let message = "the pod has lost its shim, so its containers are killed";
            warn!(log, "{}", message);
        }
        let removed = self.remove_from_guest().await;
        // Disconnect even if the removal failed, since another pod may be given this pod's address.
        if let Some(network) = self.network.take() {
            log_failure(&log, network.disconnect().await);
        }
        if let Err(cause) = removed {
            warn!(log, "the guest has not removed the pod, and will be asked again"; "cause" => %cause);
            state.change(|data| data.leaving.insert(number));
            repeat_removal(|| self.remove_from_guest()).await;
        }
        let forgotten = state.write(move |dir| dir.forget(&pod_record(number)));
        log_failure(&log, forgotten.await);
        info!(log, "pod left");
        state.change(|data| (data.ledger.leave(number), data.leaving.remove(&number)));
        let exports = (self.record.exports.into_values()).flat_map(BTreeMap::into_values);
        let left = (state.release(exports).await).and(state.shrink_grant().await);
        // The last pod's leaving may stop the VM, and then there is nothing left to release.
        if state.require_running().is_ok() {
            log_failure(&log, left);
        }
    }
}
