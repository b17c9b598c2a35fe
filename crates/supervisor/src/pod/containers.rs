//! Adds a pod's containers to the ledger, exports their files, and removes them.

use std::collections::BTreeSet;
use std::time::Instant;

use slog::warn;
use squeezy_api::agent::{self, context};
use squeezy_api::{
    Added, ContainerInfo, ExportId, ExportKind, Exported, Exports, GuestPaths, NewContainer,
};
use squeezy_error::{Context, Result, blocking};
use squeezy_logging::log_failure;

use super::{Pod, Slot, repeat_removal};
use crate::files::Source;
use crate::memory;
use crate::state::VmState;

async fn remove_from_guest(state: &VmState, container: u64) -> Result<()> {
    let request = container.into();
    let removal = state.vm.agent.remove_container(context(), &request);
    agent::call(removal).await.map(drop)
}

impl Pod {
    /// Grants a container's memory, and exports its files.
    pub(super) async fn add(&mut self, new: NewContainer) -> Result<Added> {
        let NewContainer { info, exports } = new;
        // This is a retry: a supervisor died before it answered. The guest has never heard of the
        // earlier entry, so drop it.
        if let Some((&earlier, _)) = self.containers().iter().find(|(_, c)| c.id == info.id) {
            self.release_container(earlier).await?;
        }
        blocking(|| memory::require_room(memory::ROOM_FOR_A_CONTAINER)).await?;
        let name = info.names.of_container(&info.id).to_owned();
        let container = (self.state).change(|data| data.ledger.add(self.number, info))?;
        let added = async {
            let start = Instant::now();
            self.state.apply_grant().await?;
            let granted_in = start.elapsed();
            let paths = self.export(container, exports).await?;
            self.save().await.map(|()| Added {
                container,
                paths,
                granted_in,
                partitions_file: self.state.vm.files.partitions_file.clone(),
            })
        };
        let added = added.await;
        if let Err(cause) = &added {
            warn!(self.log, "container not added"; "container" => name, "cause" => %cause);
            self.finish_removal(container).await;
        }
        added
    }

    pub(super) fn edit(&self, container: u64, edit: impl FnOnce(&mut ContainerInfo)) -> Result<()> {
        (self.state).change(|data| data.ledger.edit(self.number, container, edit))
    }

    /// Withdraws a container's exports other than `kept`, and then exports `added`.
    pub(super) async fn change_exports(
        &mut self,
        container: u64,
        kept: &BTreeSet<ExportId>,
        added: Exports,
    ) -> Result<GuestPaths> {
        // This fails if the container is not the pod's.
        self.edit(container, |_| {})?;
        let own = self.record.exports.entry(container).or_default();
        let dropped = own.extract_if(.., |id, _| !kept.contains(id));
        let dropped = Vec::from_iter(dropped.map(|(_, export)| export));
        self.state.release(dropped).await?;
        let paths = self.export(container, added).await;
        self.save().await.and(paths)
    }

    /// Makes files and directories visible to the guest. Their ids must be new to the container.
    async fn export(&mut self, container: u64, exports: Exports) -> Result<GuestPaths> {
        let mut paths = GuestPaths::new();
        for (id, export) in exports {
            let exported = match (export.kind, Source::open(export).await) {
                (_, Ok(Some(source))) => {
                    let attached = self.state.attach(source).await?;
                    let path = attached.location.guest_path();
                    (self.record.exports.entry(container).or_default()).insert(id, attached);
                    Exported::At(path)
                }
                (_, Ok(None)) => Exported::Gone,
                // On runc, a device or a dead mount below a volume does not fail the container either.
                (ExportKind::Submount(_), Err(cause)) => {
                    warn!(self.log, "mount left out"; "cause" => %cause);
                    Exported::LeftOut
                }
                (_, Err(error)) => return Err(error),
            };
            paths.insert(id, exported);
        }
        Ok(paths)
    }

    /// Removes a container from the guest, and then from the host.
    pub(super) async fn remove(&mut self, container: u64, slot: &Slot) -> Result<()> {
        let removed = remove_from_guest(&self.state, container).await;
        if removed.is_ok() {
            self.finish_removal(container).await;
        } else if self.unremoved.insert(container) {
            // Retry in the background, since no client would ask again after a failed Create.
            let (state, slot) = (self.state.clone(), slot.clone());
            tokio::spawn(async move {
                repeat_removal(|| remove_from_guest(&state, container)).await;
                if let Some(pod) = &mut *slot.lock().await {
                    pod.finish_removal(container).await;
                }
            });
        }
        removed.context("remove the container from the guest")
    }

    /// Releases the container, and only logs a failure: the container leaves the ledger regardless.
    async fn finish_removal(&mut self, container: u64) {
        let released = self.release_container(container).await;
        log_failure(&self.log, released);
    }

    /// Releases what a container had on the host. The guest must be done with the container.
    async fn release_container(&mut self, container: u64) -> Result<()> {
        (self.state).change(|data| data.ledger.remove(self.number, container));
        let exports = self.record.exports.remove(&container).unwrap_or_default();
        let withdrawn = self.state.release(exports.into_values()).await;
        withdrawn.and(self.shrink_and_save().await)
    }
}
