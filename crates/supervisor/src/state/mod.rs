//! The state that a VM's pods share: the ledger and the table of exports, with their upkeep.
//!
//! A change is a quick step on plain [`Data`], under a lock that is never held across a wait. What
//! follows from the change, such as a call to the guest or a mount, runs in the task of the pod that
//! asked. So a slow guest or disk holds up only the pods that use it.

mod cgroup_stats;
mod files;
mod grant;
mod settings;
mod sleep;
mod status;
mod upkeep;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use nix::time::ClockId;
use parking_lot::{Mutex, MutexGuard};
use slog::{Logger, info};
use squeezy_error::{Context, Error, Result, blocking};
use squeezy_state::{ConfigWatch, VmDir};
use tokio::sync::{Notify, RwLock};

use crate::current_pool::CurrentPool;
use crate::files::{ExportTable, Location};
use crate::memory::Ledger;
use crate::vm::Controls;

pub struct VmState {
    pub dir: VmDir,
    pub vm: Arc<Controls>,
    pub log: Logger,
    pool: CurrentPool,
    config: Arc<ConfigWatch>,
    data: Mutex<Data>,
    /// Notified after each change to `data`.
    changed: Notify,
    /// Each write to the VM's directory holds a read lock, so that `stop` can wait for them all.
    writing: Arc<RwLock<()>>,
    /// Held while the grant is applied, so that no older grant replaces a newer one.
    granting: tokio::sync::Mutex<()>,
    /// Held while new settings are applied.
    tuning: tokio::sync::Mutex<()>,
}

pub struct Data {
    pub ledger: Ledger,
    pub exports: ExportTable,
    /// Exports that are still to be withdrawn: upper directories in which the guest has a file open
    /// for writing, and what an earlier supervisor left half done.
    pub busy: Vec<Location>,
    /// The pods that have no shim, and that the guest has so far failed to remove.
    pub leaving: BTreeSet<u64>,
    /// How many pods have joined under this supervisor.
    joins: u64,
    is_draining: bool,
    /// Once this is true, no pod may join and nothing is saved.
    is_stopping: bool,
}

impl Data {
    /// Whether no pod needs the VM.
    fn is_empty(&self) -> bool {
        (self.ledger.pods().keys()).all(|pod| self.leaving.contains(pod))
    }
}

/// A number above all that earlier supervisors gave to pods, containers and exports. It is the
/// host's uptime in microseconds, which rises faster than any supervisor gives out numbers.
fn above_earlier_numbers() -> Result<u64> {
    let uptime = ClockId::CLOCK_BOOTTIME.now().context("read the uptime")?;
    Ok(squeezy_util::nanos(Duration::from(uptime)) / 1000)
}

impl VmState {
    /// The state of a VM with no pods. A supervisor that takes a VM over then restores its pods.
    pub async fn new(
        dir: &VmDir,
        is_new: bool,
        pool: CurrentPool,
        vm: Arc<Controls>,
        log: &Logger,
    ) -> Result<Self> {
        let last_number = if is_new { 0 } else { above_earlier_numbers()? };
        let grant = vm.monitor.granted().await?;
        let data = Data {
            ledger: Ledger::new(vm.plan().partition_memory, grant, last_number),
            exports: ExportTable::new(last_number),
            busy: Vec::new(),
            leaving: BTreeSet::new(),
            joins: 0,
            is_draining: !dir.is_in_pool()?,
            is_stopping: false,
        };
        Ok(Self {
            dir: dir.clone(),
            vm,
            log: log.clone(),
            pool,
            config: Arc::default(),
            data: Mutex::new(data),
            changed: Notify::new(),
            writing: Default::default(),
            granting: Default::default(),
            tuning: Default::default(),
        })
    }

    /// The data, for reading. A change goes through [`Self::change`].
    pub fn data(&self) -> MutexGuard<'_, Data> {
        self.data.lock()
    }

    pub fn change<T>(&self, change: impl FnOnce(&mut Data) -> T) -> T {
        let result = change(&mut self.data());
        self.changed.notify_waiters();
        result
    }

    /// Waits until `is_wanted` is true of the data.
    async fn until(&self, is_wanted: impl Fn(&Data) -> bool) {
        loop {
            let changed = self.changed.notified();
            if is_wanted(&self.data()) {
                return;
            }
            changed.await;
        }
    }

    pub fn require_running(&self) -> Result<()> {
        match self.data().is_stopping {
            true => Err(Error::Unavailable("the VM is stopping".into())),
            false => Ok(()),
        }
    }

    /// Refuses new pods, and returns once nothing more will be written to the VM's directory.
    pub async fn stop(&self) {
        self.change(|data| data.is_stopping = true);
        drop(self.writing.write().await);
    }

    /// Changes a file in the VM's directory, on another thread. Each file has one writer at a time.
    pub async fn write(
        &self,
        write: impl FnOnce(&VmDir) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let (dir, writing) = (self.dir.clone(), self.writing.clone().read_owned().await);
        self.require_running()?;
        // The thread keeps the lock, even if this future is dropped.
        blocking(move || write(&dir).inspect(|()| drop(writing))).await
    }

    /// Adds a pod to the ledger, and returns its number.
    pub fn join(&self) -> Result<u64> {
        self.require_running()?;
        if self.pool.is_spare() {
            return Err(Error::Refused("no pool has taken this spare".into()));
        }
        self.change(|data| {
            data.joins += 1;
            data.ledger.join()
        })
    }

    /// Sends new pods to another VM. This VM stops as soon as it is empty.
    pub async fn drain(&self) -> Result<()> {
        self.dir.leave_pool().await?;
        info!(self.log, "draining");
        self.change(|data| data.is_draining = true);
        Ok(())
    }
}
