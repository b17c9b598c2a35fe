//! A created container, and the task API's operations on it.

pub mod events;
mod firewall;
pub mod hooks;
pub mod monitor;
mod network;
pub mod placeholder;
pub mod process;
pub mod stand_in;
mod start;
mod termination_log;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};

use containerd_shim_protos::api::Status;
use containerd_shim_protos::events::task as event;
use parking_lot::{Mutex, MutexGuard};
use slog::{Logger, info};
use squeezy_api::agent::{self, context};
use squeezy_api::client::Lease;
use squeezy_api::{CpuClaim, Names, Request};
use squeezy_error::{Context, Error, Result};
use squeezy_logging::log_failure;
use squeezy_network::Topology;
use squeezy_protocol::agent as rpc;
use squeezy_util::{Size, memory_limit};
use tokio_util::task::AbortOnDropHandle;

use self::events::Events;
use self::hooks::Hooks;
use self::placeholder::Placeholders;
use self::process::{Process, State};
use self::stand_in::StandIn;
use crate::exit::{Exit, SIGKILL};
use crate::io::log_uri::Owner;
use crate::io::{Paths, Streams};
use crate::resources::accounting::Account;
use crate::resources::pod_limits::PodLimits;
use crate::snapshot::Snapshots;
use crate::sockets::Sockets;
use crate::spec;
use crate::storage::env_files::EnvFiles;

pub struct Container {
    pub id: String,
    pub names: Names,
    pub bundle: PathBuf,
    pub lease: Arc<Lease>,
    pub events: Events,
    pub first: Arc<Process>,
    pub stand_in: StandIn,
    pub hooks: Option<Hooks>,
    /// Whether the stand-in has a new network namespace, where clients may put interfaces.
    pub has_own_network: bool,
    pub is_pause: bool,
    pub is_cri: bool,
    /// The memory limit. This lock is also held across each state change and the publishing of its
    /// event, which keeps events in order.
    pub change: tokio::sync::Mutex<Option<Size>>,
    /// The limits of the whole pod, if this container counts towards them.
    pub pod_limits: Option<Arc<PodLimits>>,
    pub cpu: tokio::sync::Mutex<CpuClaim>,
    /// The pod's memory accounting on the host, if the pod has a cgroup there.
    pub account: Option<Arc<Account>>,
    pub termination_log: Option<PathBuf>,
    /// The env files of each writable emptyDir that lives in the guest, by its mount's index.
    pub env_files: Vec<(u32, EnvFiles)>,
    pub live: LiveState,
    /// The task that propagates the host's mounts below the container's volumes to the guest.
    pub follower: Option<AbortOnDropHandle<()>>,
    /// Set if its volumes can hold a socket of the host's.
    pub sockets: Option<Sockets>,
    /// Set if the pod names this container for snapshots.
    pub snapshots: Option<Snapshots>,
    /// Writes to the VM's log, with the names of the pool, the pod and this container.
    pub log: Logger,
}

/// The part of a container that changes as it runs.
#[derive(Default)]
pub struct LiveState {
    execs: Mutex<HashMap<String, Arc<Process>>>,
    last_exec: AtomicU64,
    paused: AtomicBool,
    /// Whether its first process has been sent a signal.
    pub was_signalled: AtomicBool,
    /// The topology of the container's own network namespace, as last sent to the supervisor.
    pub network: tokio::sync::Mutex<Topology>,
    pub placeholders: Placeholders,
    /// Held until the guest has answered a request for the container's stats.
    pub stats_request: Arc<tokio::sync::Mutex<()>>,
    pub reported_oom_kills: AtomicU64,
    /// How many of the reported OOM kills came from a full VM.
    pub reported_vm_full: AtomicU64,
    /// Why the shim has killed the container. This is written to the container's standard error.
    pub killed_because: OnceLock<String>,
}

/// Formats a memory limit for the log.
pub fn describe_limit(limit: Option<Size>) -> String {
    limit.map_or("none".into(), Size::exact)
}

/// The error for an action in the wrong state. runc's shim gives it no status code of its own.
fn refused<T>(action: &str, status: Status) -> Result<T> {
    let status = format!("{status:?}").to_lowercase();
    Err(Error::Failed(format!("cannot {action} a {status} process")))
}

impl Container {
    pub fn reference(&self) -> rpc::ContainerRef {
        self.number().into()
    }

    pub fn number(&self) -> u64 {
        self.first.reference.container
    }

    pub fn execs(&self) -> MutexGuard<'_, HashMap<String, Arc<Process>>> {
        self.live.execs.lock()
    }

    pub fn process(&self, exec_id: &str) -> Result<Arc<Process>> {
        if exec_id.is_empty() {
            return Ok(self.first.clone());
        }
        let exec = self.execs().get(exec_id).cloned();
        exec.ok_or_else(|| Error::NotFound(format!("process does not exist {exec_id}")))
    }

    pub fn status(&self, process: &Process) -> Status {
        match process.status() {
            Status::RUNNING if self.live.paused.load(Relaxed) => Status::PAUSED,
            status => status,
        }
    }

    /// Refuses an action unless the process is in one of these states.
    pub fn require(&self, process: &Process, action: &str, allowed: &[Status]) -> Result<()> {
        match self.status(process) {
            status if allowed.contains(&status) => Ok(()),
            status => refused(action, status),
        }
    }

    /// Releases the container's payer, interfaces and stand-in at its exit. A client may give the
    /// IP address to another container long before it deletes the task.
    pub async fn release_host_resources(&self) {
        if let Some(account) = &self.account {
            account.remove(self.number());
        }
        self.disconnect().await;
        self.stand_in.end();
    }

    /// Sends SIGKILL. A failure is only logged.
    pub async fn kill(&self, process: &Process) {
        log_failure(&self.log, self.signal(process, SIGKILL, false).await);
    }

    /// Kills the container, and records the cause unless an earlier kill has recorded one.
    async fn kill_because(&self, cause: impl ToString) {
        self.live.killed_because.get_or_init(|| cause.to_string());
        self.kill(&self.first).await;
    }

    pub async fn add_exec(&self, exec_id: String, spec: &[u8], paths: Paths) -> Result<()> {
        let _change = self.change.lock().await;
        self.require(&self.first, "exec in", &[Status::CREATED, Status::RUNNING])?;
        if self.process(&exec_id).is_ok() {
            return Err(Error::Exists(format!("id {exec_id}")));
        }
        let process = spec::exec_process(spec, paths.terminal)?;
        self.sockets.iter().for_each(|it| it.admit(&process));
        let spec = serde_json::to_vec(&process).context("encode the process")?;
        let (namespace, id) = (&self.lease.pool.namespace, &exec_id);
        let (streams, ends) = Streams::open(&paths, Owner { namespace, id }).await?;
        let state = State {
            streams,
            pending: Some((spec, ends)),
            ..State::default()
        };
        let exec = self.live.last_exec.fetch_add(1, Relaxed) + 1;
        let process = Process::new(exec_id.clone(), self.number(), exec, paths, state);
        self.execs().insert(exec_id.clone(), Arc::new(process));
        self.events.publish(event::TaskExecAdded {
            container_id: self.id.clone(),
            exec_id,
            ..Default::default()
        });
        Ok(())
    }

    pub async fn delete_exec(&self, process: &Process) -> Result<Exit> {
        let change = self.change.lock().await;
        self.require(process, "delete", &[Status::CREATED, Status::STOPPED])?;
        if process.exit().is_none() {
            process.set_exit(Exit::now(0, None));
        }
        self.execs().remove(&process.exec_id);
        drop(change);
        process.finish_streams(&self.log).await;
        let removed = self.lease.agent.remove_exec(context(), &process.reference);
        log_failure(&self.log, agent::call(removed).await);
        Ok(process.exit_watch().wait().await)
    }

    /// Kills the container if it never started, and waits for its exit and the rest of its output.
    pub async fn wait_for_removal(&self) -> Result<Exit> {
        let change = self.change.lock().await;
        self.require(&self.first, "delete", &[Status::CREATED, Status::STOPPED])?;
        if self.first.exit().is_none() {
            self.kill(&self.first).await;
        }
        drop(change);
        let exit = agent::in_time(self.first.exit_watch().wait()).await?;
        let processes = Vec::from_iter(self.execs().values().chain([&self.first]).cloned());
        futures::future::join_all(processes.iter().map(|p| p.finish_streams(&self.log))).await;
        Ok(exit)
    }

    pub async fn signal(&self, process: &Process, signal: u32, all: bool) -> Result<()> {
        if process.exit().is_some() {
            return Err(Error::NotFound("process already finished".into()));
        }
        if process.state().guest_pid == 0 {
            return Err(Error::Refused("process not created".into()));
        }
        (self.live.was_signalled).fetch_or(process.is_first(), Relaxed);
        let request = rpc::SignalRequest {
            process: Some(process.reference.clone()).into(),
            signal,
            all: all && process.is_first(),
            ..Default::default()
        };
        agent::call(self.lease.agent.signal(context(), &request)).await?;
        Ok(())
    }

    pub async fn resize_terminal(&self, process: &Process, width: u32, height: u32) -> Result<()> {
        // A client sends the size as soon as it can, which may be while the exec is starting.
        let _change = self.change.lock().await;
        if process.exit().is_some() && !process.is_first() {
            return refused("resize", Status::STOPPED);
        }
        if process.state().guest_pid == 0 || process.exit().is_some() {
            return Ok(());
        }
        let request = rpc::ResizeTerminalRequest {
            process: Some(process.reference.clone()).into(),
            width,
            height,
            ..Default::default()
        };
        agent::call(self.lease.agent.resize_terminal(context(), &request)).await?;
        Ok(())
    }

    pub async fn set_paused(&self, frozen: bool) -> Result<()> {
        let _change = self.change.lock().await;
        if frozen {
            self.require(&self.first, "pause", &[Status::RUNNING])?;
        } else {
            self.require(&self.first, "resume", &[Status::PAUSED])?;
        }
        let request = rpc::FreezeRequest {
            container: self.number(),
            frozen,
            ..Default::default()
        };
        // A request that has timed out may still reach the guest, so it counts as carried out.
        let answer = agent::call(self.lease.agent.freeze(context(), &request)).await;
        if !matches!(answer, Ok(_) | Err(Error::TimedOut(_))) {
            return answer.map(drop);
        }
        self.live.paused.store(frozen, Relaxed);
        let state = if frozen { "paused" } else { "resumed" };
        info!(self.log, "container {}", state);
        let container_id = self.id.clone();
        if frozen {
            self.events.publish(event::TaskPaused {
                container_id,
                ..Default::default()
            });
        } else {
            self.events.publish(event::TaskResumed {
                container_id,
                ..Default::default()
            });
        }
        answer.map(drop)
    }

    pub async fn update(&self, resources: &[u8]) -> Result<()> {
        let mut limit = self.change.lock().await;
        if self.first.exit().is_some() {
            return refused("update", Status::STOPPED);
        }
        let mut cpu = self.cpu.lock().await;
        let mut claim = cpu.clone();
        let (resources, asked) = spec::update(resources, &mut claim)?;
        let wanted = asked.map_or(*limit, |asked| memory_limit(Some(asked)));
        let container = self.number();
        let resize = |limit| self.lease.call(Request::Resize(container, limit));

        // Until the guest has agreed, the grant covers both the old limit and the new.
        let larger = limit.zip(wanted).map(|(old, new)| old.max(new));
        if let Err(error) = resize(larger).await {
            // The call may still be carried out, so queue a second call to undo it.
            let (undone, log) = (resize(*limit), self.log.clone());
            tokio::spawn(async move { log_failure(&log, undone.await) });
            return Err(error);
        }
        self.update_pod_limits(larger).await?;
        let request = rpc::UpdateRequest {
            container,
            resources,
            ..Default::default()
        };
        let updated = agent::call(self.lease.agent.update(context(), &request)).await;
        let (from, to) = (describe_limit(*limit), describe_limit(wanted));
        match updated {
            Ok(_) if from == to => {}
            Ok(_) => {
                info!(self.log, "container resized"; "from" => from, "to" => to);
                *limit = wanted;
            }
            // The guest may still apply the new limit, so the grant stays as it is.
            Err(error @ Error::TimedOut(_)) => {
                *limit = larger;
                return Err(error);
            }
            Err(_) => {}
        }
        if updated.is_ok() && claim != *cpu {
            cpu.clone_from(&claim);
            let claimed = self.lease.call(Request::ClaimCpu(container, claim));
            log_failure(&self.log, claimed.await);
        }
        let covered = self.update_pod_limits(*limit).await;
        (updated.and(resize(*limit).await)).and(covered)
    }

    /// Brings the pod's limits up to date for this memory limit of the container.
    pub async fn update_pod_limits(&self, limit: Option<Size>) -> Result<()> {
        match &self.pod_limits {
            Some(pod) => pod.cover(self.number(), limit).await,
            None => Ok(()),
        }
    }
}
