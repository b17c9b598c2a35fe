//! What the driver does to give a container its files, and to take them away.

use slog::warn;
use squeezy_host::agent::{self, context};
use squeezy_host::api::{Export, ExportKind};
use squeezy_host::error::{Context, Error, Result, blocking};
use squeezy_logging::log_failure;
use squeezy_protocol::agent::ForgetRequest;
use squeezy_protocol::guest::LEFT_OUT;

use super::Driver;
use crate::files::{Place, Source};

impl Driver {
    /// Leaves a container only the exports at the guest's paths `kept`, and gives it `added`.
    pub async fn change_exports(
        &self,
        pod: u64,
        container: u64,
        kept: Vec<String>,
        added: Vec<Export>,
    ) -> Result<Vec<String>> {
        let unused = self.change(|state| {
            let mut all = state.saved.ledger.containers();
            let is_known = all.any(|(number, entry)| (number, entry.pod) == (container, pod));
            drop(all);
            is_known.then(|| state.saved.exports.release_except(container, &kept))
        });
        let unknown = || Error::NotFound(format!("no container {container}"));
        self.withdraw(unused.ok_or_else(unknown)?).await?;
        let paths = self.export_all(container, added).await;
        self.save().await.and(paths)
    }

    pub(super) async fn export_all(
        &self,
        container: u64,
        exports: Vec<Export>,
    ) -> Result<Vec<String>> {
        let mut paths = Vec::new();
        for export in exports {
            paths.push(self.export(container, export).await?);
        }
        Ok(paths)
    }

    /// Makes a file or directory visible to the guest, unless it is already. Returns its path there.
    async fn export(&self, container: u64, export: Export) -> Result<String> {
        let kind = export.kind;
        let source = match (Source::open(export).await, kind) {
            (Ok(Some(source)), _) => source,
            (Ok(None), _) => return Ok(String::new()),
            // On runc, a socket or a dead mount below a volume does not fail the container either.
            (Err(cause), ExportKind::Submount(_)) => {
                warn!(self.log, "mount left out"; "cause" => %cause);
                return Ok(LEFT_OUT.into());
            }
            (Err(error), _) => return Err(error),
        };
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
