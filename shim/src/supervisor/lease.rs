//! A pod's stay in the VM. Slow calls to the guest are made here, so that they hold up one pod
//! and not the driver.

use std::collections::HashMap;
use std::io;
use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, PoisonError};

use serde::{Deserialize, Serialize};
use squeezy_network::Tag;
use squeezy_protocol::agent::{ContainerRef, PodRef};
use squeezy_protocol::frame;
use squeezy_protocol::supervisor::{Joined, Request};
use tokio::net::UnixStream;
use tokio::sync::oneshot;

use super::connection::reply;
use super::driver::{Change, Command, Handle};
use super::ledger::Entry;
use super::network::{PodNetwork, WiringRecord};
use super::process::ProcessId;
use super::sysctls;
use crate::agent::{self, context};
use crate::error::{Context, Error, Result, log_failure};

/// The leases of an earlier supervisor whose shims have not come back yet.
#[derive(Default)]
pub struct Orphans(Mutex<HashMap<u64, oneshot::Sender<UnixStream>>>);

impl Orphans {
    fn lock(&self) -> MutexGuard<'_, HashMap<u64, oneshot::Sender<UnixStream>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Record {
    shim: Option<ProcessId>,
    network: Option<WiringRecord>,
    tags: Vec<Tag>,
}

fn record_name(pod: u64) -> String {
    format!("pod-{pod}.json")
}

struct Lease {
    driver: Handle,
    pod: u64,
    shim: Option<ProcessId>,
    network: Option<PodNetwork>,
    /// All that the guest has been given. Its end of a channel can outlive the host's.
    tags: Vec<Tag>,
}

pub async fn start(mut stream: UnixStream, driver: Handle) -> io::Result<()> {
    let shim = stream.peer_cred()?.pid().unwrap_or_default();
    let shim = Some(ProcessId::of(shim.unsigned_abs())?);
    let joined: Joined = match driver.ask(Command::Join).await {
        Ok(joined) => joined,
        Err(error) if driver.is_running() => return reply::<()>(&mut stream, Err(error)).await,
        // The shim starts another VM.
        Err(_) => return Ok(()),
    };
    let lease = Lease {
        driver,
        pod: joined.pod,
        shim,
        network: None,
        tags: Vec::new(),
    };
    let added = async {
        lease.save()?;
        let request = sysctls::with_new_pod(lease.pod);
        agent::call(lease.driver.vm.agent.add_pod(context(), &request)).await
    };
    let added = added.await.map(|_| joined);
    let _ = reply(&mut stream, added).await;
    lease.serve(stream).await;
    Ok(())
}

pub async fn resume(mut stream: UnixStream, driver: &Handle, pod: u64) -> io::Result<()> {
    let Some(orphan) = driver.orphans.lock().remove(&pod) else {
        let cause = format!("the VM's new supervisor has no pod {pod}");
        return reply::<()>(&mut stream, Err(Error::NotFound(cause))).await;
    };
    reply(&mut stream, Ok(())).await?;
    let _ = orphan.send(stream);
    Ok(())
}

/// Takes over these pods. Each is served when its shim comes back, or released if that has died.
pub fn adopt_all(driver: &Handle, pods: Vec<u64>) -> Result<()> {
    let load = |&pod| Ok(driver.dir.load(&record_name(pod))?.unwrap_or_default());
    let records = pods.iter().map(load).collect::<Result<Vec<Record>>>()?;
    let in_guest = Vec::from_iter(records.iter().flat_map(|record| record.tags.clone()));
    // Those that no pod claims are removed as they are dropped.
    let mut channels = driver.vm.network.leftovers(&in_guest)?;
    for (pod, record) in pods.into_iter().zip(records) {
        let Record {
            shim,
            network,
            tags,
        } = record;
        let network = network.and_then(|record| {
            let adopted = PodNetwork::adopt(&driver.vm, pod, record, &mut channels);
            adopted.inspect_err(|error| log::warn!("{error}")).ok()
        });
        let watched = shim
            .map(ProcessId::watch)
            .transpose()
            .context("watch a shim")?;
        let (sender, resumed) = oneshot::channel();
        driver.orphans.lock().insert(pod, sender);
        let lease = Lease {
            driver: driver.clone(),
            pod,
            shim,
            network,
            tags,
        };
        tokio::spawn(async move {
            let Some(shim) = watched else {
                return lease.release().await;
            };
            tokio::select! {
                Ok(stream) = resumed => lease.serve(stream).await,
                () = shim.ended() => lease.release().await,
            }
        });
    }
    Ok(())
}

impl Lease {
    fn reference(&self) -> PodRef {
        PodRef {
            pod: self.pod,
            ..Default::default()
        }
    }

    fn save(&self) -> Result<()> {
        let network = self.network.as_ref().map(|n| n.record().clone());
        let record = Record {
            shim: self.shim,
            network,
            tags: self.tags.clone(),
        };
        self.driver.dir.save(&record_name(self.pod), &record)
    }

    async fn serve(mut self, mut stream: UnixStream) {
        while let Ok(request) = frame::receive(&mut stream).await
            && self.answer(&mut stream, request).await.is_ok()
        {}
        self.release().await;
    }

    async fn release(self) {
        let reference = self.reference();
        let Self {
            driver,
            pod,
            network,
            ..
        } = self;
        driver.orphans.lock().remove(&pod);
        let removed = agent::call(driver.vm.agent.remove_pod(context(), &reference)).await;
        log_failure(removed.context("remove a pod from the guest"));
        if let Some(network) = network {
            network.disconnect().await;
        }
        let _ = std::fs::remove_file(driver.dir.file(&record_name(pod)));
        log_failure(driver.change(pod, Change::Leave).await);
    }

    async fn answer(&mut self, stream: &mut UnixStream, request: Request) -> io::Result<()> {
        let (driver, pod) = (self.driver.clone(), self.pod);
        let done = match request {
            Request::Add {
                id,
                names,
                limit,
                exports,
            } => {
                let entry = Entry {
                    names,
                    ..Entry::new(pod, id, limit)
                };
                let added = driver.ask(|answer| Command::Add(entry, exports, answer));
                return reply(stream, added.await).await;
            }
            Request::Connect {
                namespace,
                container,
            } => self.connect(namespace, container).await,
            Request::Disconnect => self.disconnect().await,
            Request::Resize { container, limit } => {
                driver.change(pod, Change::Resize(container, limit)).await
            }
            Request::Exited { container } => driver.change(pod, Change::Exit(container)).await,
            Request::Remove { container } => {
                let request = ContainerRef {
                    container,
                    ..Default::default()
                };
                let removed =
                    agent::call(driver.vm.agent.remove_container(context(), &request)).await;
                log_failure(removed.context("remove a container from the guest"));
                driver.change(pod, Change::Remove(container)).await
            }
        };
        reply(stream, done).await
    }

    async fn connect(&mut self, namespace: PathBuf, container: Option<u64>) -> Result<()> {
        match &self.network {
            Some(network) if network.record().path == namespace => return Ok(()),
            Some(_) => {
                let cause = "linux.namespaces: the pod has a network already";
                return Err(Error::Invalid(cause.into()));
            }
            None => {}
        }
        let (vm, pod) = (self.driver.vm.clone(), self.pod);
        let note = |tags| {
            self.tags.extend(tags);
            self.save()
        };
        self.network = Some(PodNetwork::connect(&vm, pod, namespace, container, note).await?);
        let saved = self.save();
        if saved.is_err() {
            log_failure(self.disconnect().await);
        }
        saved
    }

    async fn disconnect(&mut self) -> Result<()> {
        let (guest, reference) = (&self.driver.vm.agent, self.reference());
        let told = agent::call(guest.disconnect_pod(context(), &reference)).await;
        if let Some(network) = self.network.take() {
            network.disconnect().await;
        }
        told.and(self.save())
    }
}
