//! The one task that changes the VM's state, a request at a time.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use squeezy_protocol::Size;
use squeezy_protocol::agent::{Empty, ForgetRequest, Partition};
use squeezy_protocol::supervisor::{Added, Export, Joined, Status};
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::time::{Instant, MissedTickBehavior};

use super::exports::{Exports, Place};
use super::lease::Orphans;
use super::ledger::{Entry, Ledger};
use super::vm::Controls;
use super::{cap, status};
use crate::agent;
use crate::error::{Context, Error, Result, log_failure};
use crate::state::{Identity, VmDir, tally};

const SETTLE_PERIOD: Duration = Duration::from_secs(1);
/// However short the idle time, the pod that booted the VM must get to join it.
const FIRST_POD_TIMEOUT: Duration = Duration::from_secs(10);
const BOOKS: &str = "books.json";

type Answer<T> = oneshot::Sender<Result<T>>;

pub enum Command {
    Join(Answer<Joined>),
    Add(Entry, Vec<Export>, Answer<Added>),
    Change(u64, Change, Answer<()>),
    Status(Answer<Status>),
    Drain(Answer<()>),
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
    pub dir: VmDir,
    pub orphans: Arc<Orphans>,
    pub stop: Arc<Notify>,
}

impl Handle {
    pub fn is_running(&self) -> bool {
        !self.queue.is_closed()
    }

    pub async fn ask<T>(&self, command: impl FnOnce(Answer<T>) -> Command) -> Result<T> {
        let (sender, answer) = oneshot::channel();
        let _ = self.queue.send(command(sender)).await;
        let stopping = |_| Err(Error::Failed("the VM is stopping".into()));
        answer.await.unwrap_or_else(stopping)
    }

    pub async fn change(&self, pod: u64, change: Change) -> Result<()> {
        self.ask(|answer| Command::Change(pod, change, answer))
            .await
    }
}

/// Saved before any answer that depends on it.
#[derive(Serialize, Deserialize)]
struct Books {
    ledger: Ledger,
    exports: Exports,
    /// As much of what the guest has unplugged as is in the tally.
    returned: Size,
}

pub struct Driver<'a> {
    dir: &'a VmDir,
    identity: &'a Identity,
    queue: mpsc::Receiver<Command>,
    vm: Arc<Controls>,
    books: Books,
    /// No container uses them, but the guest has yet to close a file.
    busy: Vec<Place>,
    is_draining: bool,
}

impl<'a> Driver<'a> {
    pub fn new(
        dir: &'a VmDir,
        identity: &'a Identity,
        vm: Arc<Controls>,
    ) -> Result<(Self, Handle)> {
        let (sender, queue) = mpsc::channel(64);
        let handle = Handle {
            queue: sender,
            vm: vm.clone(),
            dir: dir.clone(),
            orphans: Arc::default(),
            stop: Arc::default(),
        };
        let books = dir.load(BOOKS)?.unwrap_or_else(|| Books {
            ledger: Ledger::new(identity.plan.partition_memory),
            exports: Exports::default(),
            returned: Size::ZERO,
        });
        Ok((
            Self {
                dir,
                identity,
                queue,
                vm,
                books,
                busy: Vec::new(),
                is_draining: !dir.is_in_pool(identity),
            },
            handle,
        ))
    }

    pub fn pods(&self) -> Vec<u64> {
        self.books.ledger.pods().iter().copied().collect()
    }

    /// Returns when the VM has been empty for the idle time, or has drained.
    pub async fn run(&mut self) {
        log_failure(self.reconcile().await);
        let idle = self.identity.plan.idle;
        let mut stop_at = Instant::now() + idle.max(FIRST_POD_TIMEOUT);
        let mut settle = tokio::time::interval(SETTLE_PERIOD);
        settle.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let ledger = &self.books.ledger;
            let was_empty = ledger.pods().is_empty();
            tokio::select! {
                biased;
                Some(command) = self.queue.recv() => self.handle(command).await,
                () = tokio::time::sleep_until(stop_at), if was_empty => return,
                () = async {}, if was_empty && self.is_draining => return,
                _ = settle.tick(), if ledger.is_unsettled() || !self.busy.is_empty() => {
                    // What fails here would fill the log, and the heartbeat notices the cause.
                    self.withdraw(Vec::new()).await;
                    let _ = self.settle().await;
                }
            }
            if !was_empty {
                stop_at = Instant::now() + idle;
            }
        }
    }

    /// Finishes what an earlier supervisor left half done.
    async fn reconcile(&mut self) -> Result<()> {
        let strays = self.books.exports.reconcile(&self.vm.shares)?;
        self.withdraw(strays).await;
        self.settle().await
    }

    async fn handle(&mut self, command: Command) {
        // Nobody hears an answer only when the supervisor is shutting down.
        match command {
            Command::Join(answer) => drop(answer.send(self.join())),
            Command::Add(entry, exports, answer) => {
                drop(answer.send(self.add(entry, exports).await))
            }
            Command::Change(pod, change, answer) => {
                drop(answer.send(self.change(pod, change).await))
            }
            Command::Status(answer) => drop(answer.send(self.status().await)),
            Command::Drain(answer) => drop(answer.send(self.drain().await)),
        }
    }

    fn save(&self) -> Result<()> {
        self.dir.save(BOOKS, &self.books)
    }

    fn join(&mut self) -> Result<Joined> {
        let pod = self.books.ledger.join()?;
        self.save()
            .inspect_err(|_| _ = self.books.ledger.leave(pod))?;
        let emulated = self.identity.plan.emulated;
        Ok(Joined { pod, emulated })
    }

    async fn add(&mut self, entry: Entry, exports: Vec<Export>) -> Result<Added> {
        let pod = entry.pod;
        // The answer was lost with a supervisor, so the guest has never heard of it.
        if let Some(container) = self.books.ledger.find(pod, &entry.id) {
            self.change(pod, Change::Remove(container)).await?;
        }
        cap::require_room(cap::ROOM_FOR_A_CONTAINER)?;
        let container = self.books.ledger.add(entry)?;
        let added = async {
            let start = Instant::now();
            self.vm.grant(self.books.ledger.grant()).await?;
            let granted_in = start.elapsed();
            let add = |export| {
                self.books
                    .exports
                    .add(&self.vm.shares, pod, container, export)
            };
            let paths = exports.into_iter().map(add).collect::<Result<_>>()?;
            self.save().map(|()| Added {
                container,
                paths,
                granted_in,
            })
        };
        let added = added.await;
        if added.is_err() {
            log_failure(self.change(pod, Change::Remove(container)).await);
        }
        added
    }

    async fn change(&mut self, pod: u64, change: Change) -> Result<()> {
        let ledger = &mut self.books.ledger;
        let removed = match change {
            Change::Resize(container, limit) => {
                ledger.resize(pod, container, limit).map(|()| vec![])
            }
            Change::Exit(container) => ledger.exit(pod, container).map(|()| vec![]),
            Change::Remove(container) => Ok(Vec::from_iter(ledger.remove(pod, container))),
            Change::Leave => Ok(ledger.leave(pod)),
        };
        let unused = self
            .books
            .exports
            .release(&removed.context("change the ledger")?);
        self.withdraw(unused).await;
        self.settle().await.and(self.save())
    }

    async fn settle(&mut self) -> Result<()> {
        // A guest that does not answer is given no credit for what it holds.
        let partitions = self.partitions().await;
        let plugged = partitions.iter().flatten();
        let plugged = plugged.map(|partition| (partition.container, Size::new(partition.plugged)));
        self.books.ledger.settle(plugged);
        self.vm.grant(self.books.ledger.grant()).await
    }

    async fn withdraw(&mut self, unused: Vec<Place>) {
        self.busy.extend(unused);
        // Withdrawn first, so that the guest cannot look them up again once it has forgotten.
        let places: Vec<_> = (self
            .busy
            .extract_if(.., |place| place.withdraw(&self.vm.shares)))
        .collect();
        if places.is_empty() {
            return;
        }
        let request = ForgetRequest {
            paths: places.iter().map(Place::guest_path).collect(),
            ..Default::default()
        };
        log_failure(agent::call(self.vm.agent.forget(agent::context(), &request)).await);
    }

    /// Also counts what the guest has returned since it was last asked.
    async fn partitions(&mut self) -> Result<Vec<Partition>> {
        let usage = agent::call(self.vm.agent.usage(agent::context(), &Empty::new())).await?;
        let more = Size::new(usage.unplugged) - self.books.returned;
        if more > Size::ZERO {
            self.books.returned = Size::new(usage.unplugged);
            log_failure(self.save());
            tally(|tally| tally.returned = tally.returned + more).await;
        }
        Ok(usage.partitions)
    }

    async fn status(&mut self) -> Result<Status> {
        let (partitions, ledger) = (self.partitions().await?, &self.books.ledger);
        status::gather(
            self.identity,
            &self.vm,
            ledger,
            &partitions,
            self.is_draining,
        )
        .await
    }

    async fn drain(&mut self) -> Result<()> {
        self.dir.leave_pool(self.identity).await?;
        log::info!("draining");
        self.is_draining = true;
        Ok(())
    }
}
