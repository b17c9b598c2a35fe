//! Adds exports to the shares, and withdraws them.

use squeezy_api::agent::{self, context};
use squeezy_error::{Context, Result, blocking};
use squeezy_logging::log_failure;
use squeezy_protocol::agent::ForgetRequest;

use super::VmState;
use crate::files::{Attached, Location, Source};

impl VmState {
    /// Makes a file or directory visible to the guest, unless it is already.
    pub async fn attach(&self, source: Source) -> Result<Attached> {
        let (attached, is_mounted) = self.change(|data| data.exports.claim(source.key.clone()));
        // Two pods may ask for one layer at the same moment.
        let mut is_mounted = is_mounted.lock_owned().await;
        let (vm, location) = (self.vm.clone(), attached.location);
        // Use a thread even if the export is mounted, since closing the unused source can block.
        let mounted = blocking(move || match *is_mounted {
            true => Ok(()),
            false => (vm.shares.attach(&location, source)).map(|()| *is_mounted = true),
        });
        if let Err(error) = mounted.await {
            log_failure(&self.log, self.release([attached]).await);
            return Err(error);
        }
        Ok(attached)
    }

    /// Drops these references to exports, and withdraws the exports that have no other user.
    pub async fn release(&self, uses: impl IntoIterator<Item = Attached>) -> Result<()> {
        let uses = uses.into_iter();
        let unused = self.change(|data| uses.filter_map(|one| data.exports.release(one)).collect());
        self.withdraw(unused).await
    }

    /// Takes exports away from the guest. Any that the guest is still writing to are retried later.
    pub(super) async fn withdraw(&self, mut exports: Vec<Location>) -> Result<()> {
        if exports.is_empty() {
            return Ok(());
        }
        // Unmount first, so that the guest cannot look an export up again after forgetting it.
        let vm = self.vm.clone();
        let (gone, busy) = blocking(move || {
            let gone = Vec::from_iter(exports.extract_if(.., |export| vm.shares.withdraw(export)));
            Ok((gone, exports))
        })
        .await?;
        self.change(|data| data.busy.extend(busy));
        if !gone.is_empty() {
            let mut request = ForgetRequest::new();
            request.paths = gone.iter().map(Location::guest_path).collect();
            let forgotten = agent::call(self.vm.agent.forget(context(), &request)).await;
            log_failure(&self.log, forgotten.context("have the guest drop exports"));
        }
        Ok(())
    }
}
