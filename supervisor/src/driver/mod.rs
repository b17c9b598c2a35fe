//! The driver holds the VM's state, and brings the host into line with each change to it.
//!
//! A change is a quick step on plain data, under a lock that is never held across a wait. What
//! follows from it, such as a call to the guest or a mount, runs in the task of the pod that asked.
//! So a slow guest or disk holds up only the pods that use it.

mod containers;
mod counters;
mod files;
mod settings;
mod sleep;
mod state;
mod status;
mod upkeep;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use slog::{Logger, info};
use squeezy_host::Identity;
use squeezy_host::error::{Error, Result, blocking};
use squeezy_host::state::VmDir;
use tokio::sync::Notify;

use self::state::{Saved, State};
use crate::current_pool::CurrentPool;
use crate::vm::Controls;

const RECORD: &str = "ledger.json";

pub struct Driver {
    pub dir: VmDir,
    pub vm: Arc<Controls>,
    pub log: Logger,
    identity: Identity,
    pool: CurrentPool,
    state: Mutex<State>,
    /// Wakes those who wait for a certain state, after each change.
    changed: Notify,
    /// Held while the VM's directory is written to, so that no older record replaces a newer one.
    writing: Arc<tokio::sync::Mutex<()>>,
    /// Held while the grant is passed on, for the same reason.
    granting: tokio::sync::Mutex<()>,
    /// Held while new settings are applied.
    tuning: tokio::sync::Mutex<()>,
}

impl Driver {
    /// Starts from what an earlier supervisor has saved, if there was one.
    pub fn new(
        dir: &VmDir,
        identity: Identity,
        pool: CurrentPool,
        vm: Arc<Controls>,
        log: &Logger,
    ) -> Result<Self> {
        let new = || Saved::new(identity.plan.partition_memory);
        let mut saved = dir.load(RECORD)?.unwrap_or_else(new);
        let state = State {
            busy: saved.exports.reconcile(vm.shares.places()?),
            saved,
            leaving: Default::default(),
            joins: 0,
            is_draining: !dir.is_in_pool()?,
            is_stopping: false,
        };
        Ok(Self {
            dir: dir.clone(),
            vm,
            log: log.clone(),
            identity,
            pool,
            state: Mutex::new(state),
            changed: Notify::new(),
            writing: Default::default(),
            granting: Default::default(),
            tuning: Default::default(),
        })
    }

    /// The state, for reading. A change goes through [`Self::change`].
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let result = change(&mut self.state());
        self.changed.notify_waiters();
        result
    }

    /// Waits until the state is as wanted.
    async fn until(&self, is_wanted: impl Fn(&State) -> bool) {
        loop {
            let changed = self.changed.notified();
            if is_wanted(&self.state()) {
                return;
            }
            changed.await;
        }
    }

    pub fn pods(&self) -> Vec<u64> {
        self.state().saved.ledger.pods().iter().copied().collect()
    }

    pub fn has_containers(&self, pod: u64) -> bool {
        (self.state().saved.ledger.containers()).any(|(_, entry)| entry.pod == pod)
    }

    /// A pod's name, as its containers give it, or else its number.
    pub fn pod_name(&self, pod: u64) -> String {
        let state = self.state();
        let member = (state.saved.ledger.containers()).find(|(_, entry)| entry.pod == pod);
        member.map_or(pod.to_string(), |(_, e)| e.names.of_pod(&e.id).into())
    }

    pub fn require_running(&self) -> Result<()> {
        match self.state().is_stopping {
            true => Err(Error::Unavailable("the VM is stopping".into())),
            false => Ok(()),
        }
    }

    /// Refuses new pods, and returns once nothing more will be written to the VM's directory.
    pub async fn stop(&self) {
        self.change(|state| state.is_stopping = true);
        drop(self.writing.lock().await);
    }

    /// Changes a file in the VM's directory, on another thread. `write` is given what `pick` takes
    /// from the state when its turn comes.
    async fn write_with<T, F>(&self, pick: impl FnOnce(&State) -> T, write: F) -> Result<()>
    where
        T: Send + 'static,
        F: FnOnce(&VmDir, T) -> Result<()> + Send + 'static,
    {
        let turn = self.writing.clone().lock_owned().await;
        self.require_running()?;
        let (dir, picked) = (self.dir.clone(), pick(&self.state()));
        // The thread keeps the turn, even if this future is dropped.
        blocking(move || write(&dir, picked).inspect(|()| drop(turn))).await
    }

    /// Changes a pod's record in the VM's directory.
    pub async fn write<F>(&self, write: F) -> Result<()>
    where
        F: FnOnce(&VmDir) -> Result<()> + Send + 'static,
    {
        self.write_with(|_| (), |dir, ()| write(dir)).await
    }

    /// Saves the ledger and the exports.
    pub async fn save(&self) -> Result<()> {
        let pick = |state: &State| state.saved.clone();
        (self.write_with(pick, |dir, saved| dir.save(RECORD, &saved))).await
    }

    /// Adds a pod to the ledger, and returns its number.
    pub fn join(&self) -> Result<u64> {
        self.require_running()?;
        if self.pool.is_spare() {
            return Err(Error::Refused("no pool has taken this spare".into()));
        }
        self.change(|state| {
            state.joins += 1;
            Ok(state.saved.ledger.join()?)
        })
    }

    /// Sends new pods to another VM. This one stops as soon as it is empty.
    pub async fn drain(&self) -> Result<()> {
        self.dir.leave_pool().await?;
        info!(self.log, "draining");
        self.change(|state| state.is_draining = true);
        Ok(())
    }
}
