//! What the driver does as containers come, change and go.

use std::time::Instant;

use slog::warn;
use squeezy_host::api::{Added, CpuClaim, NewContainer};
use squeezy_host::error::{Error, Result, blocking};
use squeezy_logging::log_failure;
use squeezy_protocol::Size;

use super::Driver;
use crate::memory::{self, Entry, Ledger};

impl Driver {
    /// Grants a container's memory, and exports its files.
    pub async fn add(&self, pod: u64, new: NewContainer) -> Result<Added> {
        // An earlier answer was lost with a supervisor, so the guest has never heard of that one.
        let earlier = self.state().saved.ledger.find(pod, &new.id);
        if let Some(container) = earlier {
            self.remove(pod, container).await?;
        }
        blocking(|| memory::require_room(memory::ROOM_FOR_A_CONTAINER)).await?;
        let pod_name = new.names.of_pod(&new.id).to_owned();
        let name = new.names.of_container(&new.id).to_owned();
        let entry = Entry {
            names: new.names,
            cpu: new.cpu,
            is_pause: new.is_pause,
            ..Entry::new(pod, new.id, new.limit)
        };
        let container = self.change(|state| state.saved.ledger.add(entry))?;
        let added = async {
            let start = Instant::now();
            self.pass_grant_on().await?;
            let granted_in = start.elapsed();
            let paths = self.export_all(container, new.exports).await?;
            self.save().await.map(|()| Added {
                container,
                paths,
                granted_in,
                partitions_file: self.vm.files.partitions_file.clone(),
            })
        };
        let added = added.await;
        if let Err(cause) = &added {
            warn!(self.log, "container not added"; "pod" => pod_name, "container" => name, "cause" => %cause);
            log_failure(&self.log, self.remove(pod, container).await);
        }
        added
    }

    /// Sets the limit that the grant must cover for a container.
    pub async fn resize(&self, pod: u64, container: u64, limit: Option<Size>) -> Result<()> {
        let resized = self.change(|state| state.saved.ledger.resize(pod, container, limit));
        resized.map_err(|error| Error::NotFound(error.to_string()))?;
        self.settle().await.and(self.save().await)
    }

    pub async fn claim_cpu(&self, pod: u64, container: u64, claim: CpuClaim) -> Result<()> {
        let claimed = self.change(|state| {
            let entry = state.saved.ledger.entry(pod, container);
            entry.map(|entry| entry.cpu = claim)
        });
        claimed.map_err(|error| Error::NotFound(error.to_string()))?;
        self.save().await
    }

    /// Notes that a container's last process has exited.
    pub async fn exit(&self, pod: u64, container: u64) -> Result<()> {
        let exited = self.change(|state| state.saved.ledger.exit(pod, container));
        exited.map_err(|error| Error::NotFound(error.to_string()))?;
        self.settle().await.and(self.save().await)
    }

    /// Releases what a container had on the host. The guest must be done with it.
    pub async fn remove(&self, pod: u64, container: u64) -> Result<()> {
        (self.release(|ledger| Vec::from_iter(ledger.remove(pod, container)))).await
    }

    /// Notes that a pod is only waiting for the guest to remove it.
    pub fn set_leaving(&self, pod: u64) {
        self.change(|state| state.leaving.insert(pod));
    }

    /// Releases what a pod had on the host. The guest must be done with it.
    pub async fn leave(&self, pod: u64) -> Result<()> {
        let left = self.release(|ledger| ledger.leave(pod)).await;
        self.change(|state| state.leaving.remove(&pod));
        left
    }

    /// `remove` takes containers out of the ledger, and returns them.
    async fn release(&self, remove: impl FnOnce(&mut Ledger) -> Vec<u64>) -> Result<()> {
        let unused = self.change(|state| {
            let removed = remove(&mut state.saved.ledger);
            state.saved.exports.release(&removed)
        });
        let withdrawn = self.withdraw(unused).await;
        withdrawn.and(self.settle().await).and(self.save().await)
    }
}
