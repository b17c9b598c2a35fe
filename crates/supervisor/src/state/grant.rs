//! Keeps the VMM's grant and the cap on the host in step with the ledger.

use squeezy_api::agent::{self, context};
use squeezy_error::{Result, blocking};
use squeezy_protocol::agent::{Empty, UsageResponse};
use squeezy_state::counters::{Event, count};
use squeezy_util::Size;

use super::VmState;
use crate::memory::resident;

/// The most that one report may add to the node's counter, which a guest could otherwise saturate.
const MOST_RETURNED_AT_ONCE: Size = Size::mib(4 << 20);

impl VmState {
    /// Lowers the grant to what running containers may need and the guest still holds.
    pub async fn shrink_grant(&self) -> Result<()> {
        // A guest that does not answer is given no credit for what it holds. The heartbeat reports it.
        let usage = self.usage().await.unwrap_or_default();
        let common = Size::new(usage.common_cache) + Size::new(usage.lent);
        let plugged = usage.partitions.iter();
        let plugged = plugged.map(|partition| (partition.container, Size::new(partition.plugged)));
        self.change(|data| data.ledger.shrink_grant(plugged, common));
        self.apply_grant().await
    }

    /// Gives the ledger's grant to the VMM, and sets the cap on the host to match.
    pub async fn apply_grant(&self) -> Result<()> {
        let _granting = self.granting.lock().await;
        let (vm, grant) = (self.vm.clone(), self.data().ledger.grant());
        blocking(move || {
            let guest = resident(&vm.files.boot)? + resident(&vm.files.partitions)?;
            vm.cap.follow(grant, guest)
        })
        .await?;
        self.vm.monitor.grant(grant).await
    }

    /// Asks the guest about its partitions, and counts the memory unplugged since the last call.
    pub async fn usage(&self) -> Result<UsageResponse> {
        let usage = agent::call(self.vm.agent.usage(context(), &Empty::new())).await?;
        if usage.unplugged > 0 {
            let returned = Size::new(usage.unplugged).min(MOST_RETURNED_AT_ONCE);
            count(Event::Returned(returned));
        }
        Ok(usage)
    }
}
