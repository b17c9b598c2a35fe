//! What the driver does as containers come, change and go.

use std::time::Instant;

use slog::warn;
use squeezy_host::agent::{self, context};
use squeezy_host::api::{Added, Export, NewContainer};
use squeezy_host::error::{Context, Error, Result, blocking};
use squeezy_logging::log_failure;
use squeezy_protocol::Size;
use squeezy_protocol::agent::ForgetRequest;

use super::Driver;
use crate::files::{Place, Source};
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
            ..Entry::new(pod, new.id, new.limit)
        };
        let container = self.change(|state| state.saved.ledger.add(entry))?;
        let added = async {
            let start = Instant::now();
            self.pass_grant_on().await?;
            let (granted_in, mut paths) = (start.elapsed(), Vec::new());
            for export in new.exports {
                paths.push(self.export(pod, container, export).await?);
            }
            self.save().await.map(|()| Added {
                container,
                paths,
                granted_in,
            })
        };
        let added = added.await;
        if let Err(cause) = &added {
            warn!(self.log, "container not added"; "pod" => pod_name, "container" => name, "cause" => %cause);
            log_failure(&self.log, self.remove(pod, container).await);
        }
        added
    }

    /// Makes a file or directory visible to the guest, unless it is already. Returns its path there.
    async fn export(&self, pod: u64, container: u64, export: Export) -> Result<String> {
        let source = Source::open(pod, export).await?;
        let (place, attaching) =
            self.change(|state| state.saved.exports.claim(container, &source.key));
        // Two pods may ask for one layer at the same moment.
        let _attaching = attaching.lock().await;
        let is_attached = self.state().saved.exports.is_attached(&place);
        let (vm, target) = (self.vm.clone(), place.clone());
        // Closing a source that is not needed blocks too.
        blocking(move || match is_attached {
            true => Ok(()),
            false => vm.shares.attach(&target, source),
        })
        .await?;
        self.change(|state| state.saved.exports.set_attached(&place));
        Ok(place.guest_path())
    }

    /// Sets the limit that the grant must cover for a container.
    pub async fn resize(&self, pod: u64, container: u64, limit: Option<Size>) -> Result<()> {
        let resized = self.change(|state| state.saved.ledger.resize(pod, container, limit));
        resized.map_err(|error| Error::NotFound(error.to_string()))?;
        self.settle().await.and(self.save().await)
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

    /// Releases what a pod had on the host. The guest must be done with it.
    pub async fn leave(&self, pod: u64) -> Result<()> {
        self.release(|ledger| ledger.leave(pod)).await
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

    /// Takes exports away from the guest. One that it is still writing to is left for later.
    pub(super) async fn withdraw(&self, mut places: Vec<Place>) -> Result<()> {
        if places.is_empty() {
            return Ok(());
        }
        // They go first, so that the guest cannot look them up again once it has forgotten them.
        let vm = self.vm.clone();
        let (gone, busy) = blocking(move || {
            let gone = Vec::from_iter(places.extract_if(.., |place| vm.shares.withdraw(place)));
            Ok((gone, places))
        })
        .await?;
        self.change(|state| state.busy.extend(busy));
        if !gone.is_empty() {
            let request = ForgetRequest {
                paths: gone.iter().map(Place::guest_path).collect(),
                ..Default::default()
            };
            let forgotten = agent::call(self.vm.guest.agent.forget(context(), &request)).await;
            log_failure(&self.log, forgotten.context("have the guest drop exports"));
        }
        Ok(())
    }
}
