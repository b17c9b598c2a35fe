//! What the task API does to a container that exists.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use containerd_shim_protos::api::Status;
use containerd_shim_protos::events::task as event;
use squeezy_network::{Namespace, Settings};
use squeezy_protocol::supervisor::{Names, Request};
use squeezy_protocol::{Size, agent as rpc, memory_limit};

use super::events::Events;
use super::hooks::Hooks;
use super::lease::Lease;
use super::likeness::Likenesses;
use super::log_uri::Owner;
use super::process::{Exit, Process, State, UNKNOWN_STATUS};
use super::stand_in::StandIn;
use super::stdio::{Paths, Streams};
use super::{firewall, spec, watch};
use crate::agent::{self, context};
use crate::error::{Context, Error, Result, log_failure};

pub struct Container {
    pub id: String,
    pub names: Names,
    pub bundle: PathBuf,
    pub lease: Arc<Lease>,
    pub events: Events,
    pub first: Arc<Process>,
    pub stand_in: StandIn,
    pub hooks: Option<Hooks>,
    /// Its stand-in's namespace is new, and clients may put interfaces there until it starts.
    pub has_own_network: bool,
    pub is_pause: bool,
    pub is_of_cri: bool,
    /// Held while the state changes and its event is published, which keeps events in order.
    /// It guards the memory limit.
    pub change: tokio::sync::Mutex<Option<Size>>,
    pub extra: Extra,
}

/// What a container starts without.
#[derive(Default)]
pub struct Extra {
    execs: Mutex<HashMap<String, Arc<Process>>>,
    last_exec: AtomicU64,
    paused: AtomicBool,
    connected: AtomicBool,
    pub likenesses: Likenesses,
    pub reported_oom_kills: AtomicU64,
    /// Why the shim has killed it, to be told on its standard error.
    pub killed_because: OnceLock<String>,
}

/// runc's shim gives these no status code of their own.
fn refused<T>(action: &str, status: Status) -> Result<T> {
    let status = format!("{status:?}").to_lowercase();
    Err(Error::Failed(format!("cannot {action} a {status} process")))
}

impl Container {
    pub fn reference(&self) -> rpc::ContainerRef {
        rpc::ContainerRef {
            container: self.number(),
            ..Default::default()
        }
    }

    pub fn number(&self) -> u64 {
        self.first.reference.container
    }

    pub fn execs(&self) -> MutexGuard<'_, HashMap<String, Arc<Process>>> {
        self.extra
            .execs
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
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
            Status::RUNNING if self.extra.paused.load(Relaxed) => Status::PAUSED,
            status => status,
        }
    }

    fn require(&self, process: &Process, action: &str, allowed: &[Status]) -> Result<()> {
        match self.status(process) {
            status if allowed.contains(&status) => Ok(()),
            status => refused(action, status),
        }
    }

    pub async fn start(self: &Arc<Self>, process: &Arc<Process>) -> Result<()> {
        let change = self.change.lock().await;
        self.require(process, "start", &[Status::CREATED])?;
        let (container_id, pid) = (self.id.clone(), self.stand_in.pid);
        if process.is_first() {
            let firewall = match firewall::check(self) {
                Ok(firewall) => firewall,
                // Clients can delete a task only once it has stopped.
                Err(refusal) => {
                    log_failure(self.kill(process).await);
                    drop(change);
                    log_failure(agent::in_time(process.exit_watch().wait()).await);
                    return Err(refusal);
                }
            };
            self.start_first().await?;
            tokio::spawn(firewall::watch(self.clone(), firewall));
            self.events.publish(event::TaskStart {
                container_id,
                pid,
                ..Default::default()
            });
            return Ok(());
        }

        if let Err(error) = self.start_exec(process).await {
            process.set_exit(Exit::now(UNKNOWN_STATUS, None));
            return Err(error);
        }
        let exec_id = process.exec_id.clone();
        let started = event::TaskExecStarted {
            container_id,
            exec_id,
            pid,
            ..Default::default()
        };
        self.events.publish(started);
        tokio::spawn(watch::exit(self.clone(), process.clone()));
        Ok(())
    }

    async fn start_first(&self) -> Result<()> {
        self.connect().await?;
        agent::call(self.lease.agent.start(context(), &self.reference())).await?;
        self.first.state().started = true;
        if let Some(hooks) = &self.hooks
            && let Err(error) = hooks.poststart(self.stand_in.pid).await
        {
            log_failure(self.kill(&self.first).await);
            return Err(error);
        }
        Ok(())
    }

    /// Gives it the interfaces that hooks or the client have put in its own namespace.
    async fn connect(&self) -> Result<()> {
        if !self.has_own_network || self.extra.connected.load(Relaxed) {
            return Ok(());
        }
        let (namespace, container) = (self.stand_in.network(), Some(self.number()));
        let settings = Namespace::open(&namespace).and_then(|opened| Settings::read(&opened));
        if !settings
            .context("read the container's network")?
            .interfaces
            .is_empty()
        {
            self.lease
                .request::<()>(&Request::Connect {
                    namespace,
                    container,
                })
                .await?;
            self.extra.connected.store(true, Relaxed);
        }
        Ok(())
    }

    /// A client may give a stopped container's address to another, long before it deletes the task.
    pub async fn leave_host(&self) {
        if self.extra.connected.swap(false, Relaxed) {
            log_failure(self.lease.request::<()>(&Request::Disconnect).await);
        }
        self.stand_in.end();
    }

    pub async fn kill(&self, process: &Process) -> Result<()> {
        self.signal(process, libc::SIGKILL.unsigned_abs(), false)
            .await
    }

    async fn start_exec(&self, process: &Process) -> Result<()> {
        let pending = process.state().pending.take();
        self.require(&self.first, "exec in", &[Status::RUNNING])?;
        let (spec, ends) = pending.ok_or_else(|| Error::Refused("the exec was deleted".into()))?;
        let rpc::ProcessRef {
            container, exec, ..
        } = process.reference;
        let request = rpc::ExecRequest {
            container,
            exec,
            process: spec,
            stdin: !process.paths.stdin.is_empty(),
            ..Default::default()
        };
        let spawned = agent::call(self.lease.agent.exec(context(), &request)).await?;
        process.state().guest_pid = spawned.pid;
        let attached = ends.attach(&self.lease, container, exec).await;
        if attached.is_err() {
            log_failure(self.kill(process).await);
        }
        let mut state = process.state();
        state.streams.run(attached?, &process.exit_watch());
        state.started = true;
        Ok(())
    }

    pub async fn add_exec(&self, exec_id: String, spec: &[u8], paths: Paths) -> Result<()> {
        let _change = self.change.lock().await;
        self.require(&self.first, "exec in", &[Status::CREATED, Status::RUNNING])?;
        if self.process(&exec_id).is_ok() {
            return Err(Error::Exists(format!("id {exec_id}")));
        }
        let spec = spec::exec_process(spec, paths.terminal)?;
        let owner = Owner {
            namespace: &self.lease.pool.namespace,
            id: &exec_id,
        };
        let (streams, ends) = Streams::open(&paths, owner).await?;
        let state = State {
            streams,
            pending: Some((spec, ends)),
            ..State::default()
        };
        let exec = self.extra.last_exec.fetch_add(1, Relaxed) + 1;
        let process = Process::new(exec_id.clone(), self.number(), exec, paths, state);
        self.execs().insert(exec_id.clone(), Arc::new(process));
        let container_id = self.id.clone();
        self.events.publish(event::TaskExecAdded {
            container_id,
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
        process.finish_streams().await;
        log_failure(agent::call(self.lease.agent.remove_exec(context(), &process.reference)).await);
        Ok(process.exit_watch().wait().await)
    }

    /// Brings the container to where it can be removed.
    pub async fn wind_up(&self) -> Result<Exit> {
        let change = self.change.lock().await;
        self.require(&self.first, "delete", &[Status::CREATED, Status::STOPPED])?;
        if self.first.exit().is_none() {
            log_failure(self.kill(&self.first).await);
        }
        drop(change);
        let exit = agent::in_time(self.first.exit_watch().wait()).await?;
        let processes: Vec<_> = self
            .execs()
            .values()
            .chain([&self.first])
            .cloned()
            .collect();
        futures::future::join_all(processes.iter().map(|process| process.finish_streams())).await;
        Ok(exit)
    }

    pub async fn signal(&self, process: &Process, signal: u32, all: bool) -> Result<()> {
        if process.exit().is_some() {
            return Err(Error::NotFound("process already finished".into()));
        }
        if process.state().guest_pid == 0 {
            return Err(Error::Refused("process not created".into()));
        }
        let request = rpc::SignalRequest {
            process: Some(process.reference.clone()).into(),
            signal,
            all: all && process.is_first(),
            ..Default::default()
        };
        agent::call(self.lease.agent.signal(context(), &request))
            .await
            .map(drop)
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
        let process = Some(process.reference.clone()).into();
        let request = rpc::ResizeTerminalRequest {
            process,
            width,
            height,
            ..Default::default()
        };
        agent::call(self.lease.agent.resize_terminal(context(), &request))
            .await
            .map(drop)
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
        agent::call(self.lease.agent.freeze(context(), &request)).await?;
        self.extra.paused.store(frozen, Relaxed);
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
        Ok(())
    }

    pub async fn update(&self, resources: &[u8]) -> Result<()> {
        let mut limit = self.change.lock().await;
        if self.first.exit().is_some() {
            return refused("update", Status::STOPPED);
        }
        let (resources, asked) = spec::update(resources)?;
        let wanted = asked.map_or(*limit, |asked| memory_limit(Some(asked)));
        let container = self.number();
        let grant = async |limit| {
            self.lease
                .request::<()>(&Request::Resize { container, limit })
                .await
        };

        // Until the guest has agreed, the grant covers both the old limit and the new.
        grant(limit.zip(wanted).map(|(old, new)| old.max(new))).await?;
        let request = rpc::UpdateRequest {
            container,
            resources,
            ..Default::default()
        };
        let updated = agent::call(self.lease.agent.update(context(), &request)).await;
        if updated.is_ok() {
            *limit = wanted;
        }
        updated.and(grant(*limit).await)
    }
}
