//! Starts a container's first process, or an exec.

use std::sync::Arc;

use containerd_shim_protos::api::Status;
use containerd_shim_protos::events::task as event;
use slog::info;
use squeezy_api::agent::{self, context};
use squeezy_error::{Error, Result};
use squeezy_logging::log_failure;
use squeezy_protocol::agent as rpc;

use super::process::Process;
use super::{Container, firewall, monitor, network};
use crate::exit::{Exit, SIGKILL, UNKNOWN_STATUS};
use crate::snapshot::{self, Start};

impl Container {
    pub async fn start(self: &Arc<Self>, process: &Arc<Process>) -> Result<()> {
        let change = self.change.lock().await;
        self.require(process, "start", &[Status::CREATED])?;
        let (container_id, pid) = (self.id.clone(), self.stand_in.pid);
        if process.is_first() {
            let firewall = match firewall::carry(self).await {
                Ok(firewall) => firewall,
                // Clients can delete a task only once it has stopped.
                Err(refusal) => {
                    self.kill(process).await;
                    drop(change);
                    log_failure(&self.log, agent::in_time(process.exit_watch().wait()).await);
                    return Err(refusal);
                }
            };
            self.start_first().await?;
            info!(self.log, "container started");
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
        self.events.publish(event::TaskExecStarted {
            container_id,
            exec_id: process.exec_id.clone(),
            pid,
            ..Default::default()
        });
        tokio::spawn(monitor::exit(self.clone(), process.clone()));
        Ok(())
    }

    async fn start_first(self: &Arc<Self>) -> Result<()> {
        let mut link_events = None;
        if self.has_own_network {
            link_events = Some(self.link_events()?);
            self.connect().await?;
        }
        let started = self.run_first().await;
        if let Err(Error::TimedOut(_)) = started {
            // The process may yet start, though the client is told that Start failed. So kill it.
            let this = self.clone();
            tokio::spawn(async move { this.kill(&this.first).await });
        }
        started?;
        self.first.state().started = true;
        if let Some(events) = link_events {
            tokio::spawn(network::follow(self.clone(), events));
        }
        if let Some(hooks) = &self.hooks
            && let Err(error) = hooks.poststart(self.stand_in.pid).await
        {
            self.kill(&self.first).await;
            return Err(error);
        }
        Ok(())
    }

    /// Restores the first process from a snapshot, or else lets it run its program.
    async fn run_first(self: &Arc<Self>) -> Result<()> {
        let start = match &self.snapshots {
            Some(snapshots) => snapshots.start(self).await?,
            None => Start::Cold(None),
        };
        match start {
            Start::Restored(pid) => self.first.state().guest_pid = pid,
            Start::Cold(draft) => {
                agent::call(self.lease.agent.start(context(), &self.reference())).await?;
                if let Some(draft) = draft {
                    tokio::spawn(snapshot::take(self.clone(), *draft));
                }
            }
        }
        Ok(())
    }

    async fn start_exec(&self, process: &Process) -> Result<()> {
        let pending = process.state().pending.take();
        self.require(&self.first, "exec in", &[Status::RUNNING])?;
        let (spec, ends) = pending.ok_or_else(|| Error::Refused("the exec was deleted".into()))?;
        let (container, exec) = (self.number(), process.reference.exec);
        let request = rpc::ExecRequest {
            container,
            exec,
            process: spec,
            stdin: !process.paths.stdin.is_empty(),
            discards_output: process.paths.discards_output(),
            ..Default::default()
        };
        let spawned = self.spawn_exec(request, process).await?;
        process.state().guest_pid = spawned.pid;
        let attached = ends.attach(&self.lease, container, exec).await;
        if attached.is_err() {
            self.kill(process).await;
        }
        let (mut state, exit) = (process.state(), process.exit_watch());
        state.streams.run(attached?, &exit, &self.log);
        state.started = true;
        Ok(())
    }

    /// Has the guest create an exec's process. A process that appears after the timeout is killed.
    async fn spawn_exec(
        &self,
        request: rpc::ExecRequest,
        process: &Process,
    ) -> Result<rpc::Spawned> {
        let (guest, log) = (self.lease.agent.clone(), self.log.clone());
        let caller = guest.clone();
        let mut spawned =
            Box::pin(async move { agent::wait(caller.exec(context(), &request)).await });
        let late = match agent::in_time(&mut spawned).await {
            Ok(spawned) => return spawned,
            Err(late) => late,
        };
        let kill = rpc::SignalRequest {
            process: Some(process.reference.clone()).into(),
            signal: SIGKILL,
            ..Default::default()
        };
        tokio::spawn(async move {
            if spawned.await.is_ok() {
                log_failure(&log, agent::call(guest.signal(context(), &kill)).await);
                let removed = agent::call(guest.remove_exec(context(), &kill.process)).await;
                log_failure(&log, removed);
            }
        });
        Err(late)
    }
}
