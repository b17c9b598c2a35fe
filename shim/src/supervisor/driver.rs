//! The one task that changes the VM's state, a request at a time.

use std::sync::Arc;
use std::time::Duration;

use squeezy_protocol::Size;
use squeezy_protocol::agent::{Empty, ForgetRequest, Partition};
use squeezy_protocol::supervisor::{Added, ContainerStatus, Export, Joined, Status};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, MissedTickBehavior};

use super::exports::Exports;
use super::ledger::Ledger;
use super::vm::{self, Controls, Vm};
use crate::agent;
use crate::error::{Context, Error, Result, log_failure};
use crate::state::Identity;

const CLOCK_PERIOD: Duration = Duration::from_secs(10);
const SETTLE_PERIOD: Duration = Duration::from_secs(1);
/// However short the idle time, the pod that booted the VM must get to join it.
const FIRST_POD_TIMEOUT: Duration = Duration::from_secs(10);

type Answer<T> = oneshot::Sender<Result<T>>;

pub enum Command {
    Join(Answer<Joined>),
    Add(u64, String, Option<Size>, Vec<Export>, Answer<Added>),
    Change(u64, Change, Answer<()>),
    Status(Answer<Status>),
}

/// To a pod. For the last two, the guest has already been told.
pub enum Change {
    Resize(u64, Option<Size>),
    Exit(u64),
    Remove(u64),
    Leave,
}

#[derive(Clone)]
pub struct Handle {
    queue: mpsc::Sender<Command>,
    pub vm: Arc<Controls>,
}

impl Handle {
    /// `None` if the supervisor is shutting down.
    pub async fn ask<T>(&self, command: impl FnOnce(Answer<T>) -> Command) -> Option<Result<T>> {
        let (sender, answer) = oneshot::channel();
        self.queue.send(command(sender)).await.ok()?;
        answer.await.ok()
    }

    pub async fn change(&self, pod: u64, change: Change) -> Result<()> {
        let answer = self
            .ask(|answer| Command::Change(pod, change, answer))
            .await;
        answer.unwrap_or_else(|| Err(Error::Failed("the VM is stopping".into())))
    }
}

pub struct Driver<'a> {
    identity: &'a Identity,
    queue: mpsc::Receiver<Command>,
    vm: Arc<Controls>,
    ledger: Ledger,
    exports: Exports,
}

impl<'a> Driver<'a> {
    pub fn new(identity: &'a Identity, vm: &Vm, exports: Exports) -> (Self, Handle) {
        let (sender, queue) = mpsc::channel(64);
        let vm = vm.controls.clone();
        let handle = Handle {
            queue: sender,
            vm: vm.clone(),
        };
        let ledger = Ledger::new(identity.plan.partition_memory);
        (
            Self {
                identity,
                queue,
                vm,
                ledger,
                exports,
            },
            handle,
        )
    }

    /// Returns when the VM has been empty for the idle time.
    pub async fn run(mut self) {
        let idle = self.identity.plan.idle;
        let mut stop_at = Instant::now() + idle.max(FIRST_POD_TIMEOUT);
        let mut clock = tokio::time::interval(CLOCK_PERIOD);
        let mut settle = tokio::time::interval(SETTLE_PERIOD);
        settle.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let was_empty = self.ledger.pods() == 0;
            tokio::select! {
                biased;
                Some(command) = self.queue.recv() => self.handle(command).await,
                () = tokio::time::sleep_until(stop_at), if was_empty => return,
                _ = settle.tick(), if self.ledger.is_unsettled() => log_failure(self.settle().await),
                _ = clock.tick() => log_failure(vm::set_clock(&self.vm.agent).await),
            }
            if !was_empty {
                stop_at = Instant::now() + idle;
            }
        }
    }

    async fn handle(&mut self, command: Command) {
        // Nobody hears an answer only when the supervisor is shutting down.
        match command {
            Command::Join(answer) => drop(answer.send(Ok(Joined {
                pod: self.ledger.join(),
                emulated: self.identity.plan.emulated,
            }))),
            Command::Add(pod, id, limit, exports, answer) => {
                drop(answer.send(self.add(pod, id, limit, exports).await));
            }
            Command::Change(pod, change, answer) => {
                drop(answer.send(self.change(pod, change).await))
            }
            Command::Status(answer) => drop(answer.send(self.status().await)),
        }
    }

    async fn add(
        &mut self,
        pod: u64,
        id: String,
        limit: Option<Size>,
        exports: Vec<Export>,
    ) -> Result<Added> {
        let container = self.ledger.add(pod, id, limit);
        let added = async {
            self.vm.vmm.grant(self.ledger.grant()).await?;
            let paths = exports
                .into_iter()
                .map(|e| self.exports.add(pod, container, e));
            let paths = paths.collect::<Result<_>>()?;
            Ok(Added { container, paths })
        };
        let added = added.await;
        if added.is_err() {
            log_failure(self.change(pod, Change::Remove(container)).await);
        }
        added
    }

    async fn change(&mut self, pod: u64, change: Change) -> Result<()> {
        let ledger = &mut self.ledger;
        let removed = match change {
            Change::Resize(container, limit) => {
                ledger.resize(pod, container, limit).map(|()| vec![])
            }
            Change::Exit(container) => ledger.exit(pod, container).map(|()| vec![]),
            Change::Remove(container) => ledger.remove(pod, container).map(|()| vec![container]),
            Change::Leave => Ok(ledger.leave(pod)),
        };
        self.withdraw_exports(&removed.context("change the ledger")?)
            .await;
        self.settle().await
    }

    async fn settle(&mut self) -> Result<()> {
        // A guest that does not answer is given no credit for what it holds.
        let partitions = self.partitions().await;
        let plugged = partitions.iter().flatten();
        let plugged = plugged.map(|partition| (partition.container, Size::new(partition.plugged)));
        self.ledger.settle(plugged);
        self.vm.vmm.grant(self.ledger.grant()).await
    }

    async fn withdraw_exports(&mut self, containers: &[u64]) {
        let unused = self.exports.release(containers);
        if unused.is_empty() {
            return;
        }
        // Withdrawn first, so that the guest cannot look them up again once it has forgotten.
        for exported in &unused {
            log_failure(self.exports.withdraw(exported));
        }
        let request = ForgetRequest {
            paths: unused
                .iter()
                .map(|exported| exported.guest_path())
                .collect(),
            ..Default::default()
        };
        log_failure(agent::call(self.vm.agent.forget(agent::context(), &request)).await);
    }

    async fn partitions(&self) -> Result<Vec<Partition>> {
        let usage = agent::call(self.vm.agent.usage(agent::context(), &Empty::new())).await;
        Ok(usage?.partitions)
    }

    async fn status(&self) -> Result<Status> {
        let partitions = self.partitions().await?;
        let containers = self.ledger.containers().map(|(number, entry)| {
            let partition = partitions.iter().find(|p| p.container == number);
            let partition = partition.cloned().unwrap_or_default();
            ContainerStatus {
                id: entry.id.clone(),
                running: entry.running,
                limit: entry.limit,
                plugged: Size::new(partition.plugged),
                used: Size::new(partition.used),
                unplug_requests: partition.unplug_requests,
                unplug_nanos: Some(partition.drain_nanos).filter(|nanos| *nanos > 0),
            }
        });
        let (vmm, memory) = (&self.vm.vmm, &self.vm.memory);
        Ok(Status {
            pool: self.identity.pool.clone(),
            supervisor_pid: std::process::id(),
            vmm_pid: self.vm.vmm_pid,
            emulated: self.identity.plan.emulated,
            granted: self.ledger.grant(),
            plugged: vmm.plugged().await?,
            partitions_resident: memory.partitions.resident().context("measure memory")?,
            shared_resident: memory.shared.resident().context("measure memory")?,
            partitions_file: memory.partitions.path(),
            partitions_address: vmm.partitions_address().await?,
            pods: self.ledger.pods(),
            containers: containers.collect(),
        })
    }
}
