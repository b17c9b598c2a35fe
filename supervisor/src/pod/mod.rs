//! One pod in the VM, for as long as its shim holds a lease.
//!
//! Each pod's calls run in a task of their own. So a wait for the guest or for a disk holds up
//! that pod alone.

mod node_sysctls;
mod orphans;

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use slog::{Logger, info, o, warn};
use squeezy_host::agent::{self, context};
use squeezy_host::api::{Added, NewContainer};
use squeezy_host::config::VmPlan;
use squeezy_host::error::{Context, Error, Result, blocking};
use squeezy_host::process::ProcessId;
use squeezy_host::state::pod_record;
use squeezy_logging::log_failure;
use squeezy_network::Tag;
use squeezy_protocol::Size;
use squeezy_protocol::agent::{ContainerRef, PodRef};

pub use self::orphans::Orphans;
use crate::driver::Driver;
use crate::network::{PodNetwork, WiringRecord};

/// The pause before the guest is asked again to remove a pod or a container.
const REMOVAL_PAUSE: Duration = Duration::from_secs(2);

/// What the next supervisor needs to take a pod over. It is saved as `pod-N.json`.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Record {
    name: String,
    shim: Option<ProcessId>,
    network: Option<WiringRecord>,
    /// The tag of every channel that the guest has been given. The guest's end of one can outlive
    /// the host's.
    tags: Vec<Tag>,
}

pub struct Pod {
    pub number: u64,
    driver: Arc<Driver>,
    record: Record,
    network: Option<PodNetwork>,
    /// The containers that the guest has failed to remove at the first try.
    unremoved: HashSet<u64>,
    log: Logger,
}

async fn remove_from_guest(driver: &Driver, container: u64) -> Result<()> {
    let request = ContainerRef {
        container,
        ..Default::default()
    };
    let removed = agent::call(driver.vm.guest.agent.remove_container(context(), &request)).await;
    removed.map(drop)
}

impl Pod {
    fn new(driver: Arc<Driver>, number: u64, record: Record) -> Self {
        Self {
            number,
            log: driver.log.new(o!("pod" => record.name.clone())),
            driver,
            record,
            network: None,
            unremoved: HashSet::new(),
        }
    }

    /// Adds a pod to the ledger and to the guest.
    pub async fn join(
        driver: Arc<Driver>,
        shim_pid: u32,
        name: String,
        plan: &VmPlan,
    ) -> Result<Self> {
        let number = driver.join().inspect_err(|error| {
            warn!(driver.log, "pod refused"; "pod" => &name, "cause" => %error);
        })?;
        let record = Record {
            name,
            ..Record::default()
        };
        let mut pod = Self::new(driver, number, record);
        info!(pod.log, "pod joined"; "number" => number);
        match pod.set_up(shim_pid, plan).await {
            Ok(()) => Ok(pod),
            Err(error) => {
                warn!(pod.log, "pod failed to start"; "cause" => %error);
                pod.release().await;
                Err(error)
            }
        }
    }

    async fn set_up(&mut self, shim_pid: u32, plan: &VmPlan) -> Result<()> {
        self.driver.tune(plan).await?;
        let (number, name) = (self.number, self.record.name.clone());
        let (shim, request) = blocking(move || {
            let shim = ProcessId::of(shim_pid).context("find the pod's shim")?;
            Ok((shim, node_sysctls::with_new_pod(number, name)))
        })
        .await?;
        self.record.shim = Some(shim);
        self.driver.save().await?;
        self.save().await?;
        let guest = &self.driver.vm.guest.agent;
        // The shim times its own call. Giving up here could leave the pod to the guest alone.
        agent::wait(guest.add_pod(context(), &request)).await?;
        Ok(())
    }

    fn reference(&self) -> PodRef {
        PodRef {
            pod: self.number,
            ..Default::default()
        }
    }

    async fn save(&self) -> Result<()> {
        let (name, record) = (pod_record(self.number), self.record.clone());
        (self.driver.write(move |dir| dir.save(&name, &record))).await
    }

    async fn remove_from_guest(&self) -> Result<()> {
        let (guest, reference) = (&self.driver.vm.guest.agent, self.reference());
        let removed = agent::call(guest.remove_pod(context(), &reference)).await;
        removed.map(drop)
    }

    /// Removes the pod with all that it has, from the guest and from the host.
    pub async fn release(mut self) {
        if self.driver.require_running().is_err() {
            return;
        }
        if self.driver.has_containers(self.number) {
            warn!(
                self.log,
                "the pod has lost its shim, so its containers are killed"
            );
        }
        let removed = self.remove_from_guest().await;
        // Its address may go to another pod, whatever has become of this one.
        if let Some(network) = self.network.take() {
            log_failure(&self.log, network.disconnect().await);
        }
        if let Err(cause) = removed {
            warn!(self.log, "the guest has not removed the pod, and will be asked again"; "cause" => %cause);
            self.driver.set_leaving(self.number);
            while self.remove_from_guest().await.is_err() {
                tokio::time::sleep(REMOVAL_PAUSE).await;
            }
        }
        let name = pod_record(self.number);
        let forgotten = self.driver.write(move |dir| dir.forget(&name)).await;
        log_failure(&self.log, forgotten);
        info!(self.log, "pod left");
        let left = self.driver.leave(self.number).await;
        // The last pod's leaving may stop the VM, and then there is nothing left to release.
        if self.driver.require_running().is_ok() {
            log_failure(&self.log, left);
        }
    }

    pub async fn add(&mut self, container: NewContainer) -> Result<Added> {
        self.driver.add(self.number, container).await
    }

    pub async fn resize(&mut self, container: u64, limit: Option<Size>) -> Result<()> {
        self.driver.resize(self.number, container, limit).await
    }

    pub async fn exit(&mut self, container: u64) -> Result<()> {
        self.driver.exit(self.number, container).await
    }

    pub async fn remove(&mut self, container: u64) -> Result<()> {
        if let Err(error) = remove_from_guest(&self.driver, container).await {
            // After a Create that has failed, no client would ask again.
            if self.unremoved.insert(container) {
                let (driver, pod, log) = (self.driver.clone(), self.number, self.log.clone());
                tokio::spawn(async move {
                    while remove_from_guest(&driver, container).await.is_err() {
                        tokio::time::sleep(REMOVAL_PAUSE).await;
                    }
                    log_failure(&log, driver.remove(pod, container).await);
                });
            }
            return Err(error.during("remove the container from the guest"));
        }
        // It has left the ledger, whatever else fails.
        log_failure(&self.log, self.driver.remove(self.number, container).await);
        Ok(())
    }

    /// Gives the pod the interfaces of the host's namespace at `path`. In the guest they go in the
    /// namespace of `container`, or in a new one if that is 0.
    pub async fn connect(&mut self, path: PathBuf, container: u64) -> Result<()> {
        match &self.network {
            Some(network) if network.record().path == path => return Ok(()),
            Some(_) => {
                let cause = "linux.namespaces: the pod has a network already";
                return Err(Error::Invalid(cause.into()));
            }
            None => {}
        }
        let (vm, doing) = (
            self.driver.vm.clone(),
            format!("linux.namespaces: join the network at {path:?}"),
        );
        let wired = PodNetwork::wire(&vm.network, &vm.guest, self.number, path, &self.log).await;
        let (network, settings) = wired.map_err(|error| error.during(&doing))?;
        // The tags are saved before the guest gets them, and the network once it works.
        self.record.tags.extend(network.tags());
        self.record.tags.sort();
        self.record.tags.dedup();
        let (record, request) = (
            network.record().clone(),
            network.request(settings, container),
        );
        self.network = Some(network);
        let connected = async {
            self.save().await?;
            agent::call(vm.guest.agent.connect_pod(context(), &request?)).await?;
            if let Some(network) = &mut self.network {
                network.serve_names(&vm.guest, &self.log);
            }
            self.record.network = Some(record);
            self.save().await
        };
        let connected = connected.await;
        if connected.is_err() {
            let undone = self.disconnect().await;
            log_failure(&self.log, undone);
        }
        connected.map_err(|error| error.during(doing))
    }

    pub async fn disconnect(&mut self) -> Result<()> {
        let (guest, reference) = (&self.driver.vm.guest.agent, self.reference());
        let told = agent::call(guest.disconnect_pod(context(), &reference)).await;
        if let Some(network) = self.network.take() {
            log_failure(&self.log, network.disconnect().await);
        }
        self.record.network = None;
        told.and(self.save().await)
    }
}
