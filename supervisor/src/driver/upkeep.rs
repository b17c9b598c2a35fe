//! What the driver does unasked: it lowers the grant, retries busy exports and times an idle VM.

use std::time::Duration;

use squeezy_host::agent::{self, context};
use squeezy_host::error::{Result, blocking};
use squeezy_host::state::tally::tally;
use squeezy_logging::log_failure;
use squeezy_protocol::Size;
use squeezy_protocol::agent::{Empty, UsageResponse};

use super::Driver;
use super::state::State;

/// How often held-back memory and busy exports are looked at again.
const RETRY_PERIOD: Duration = Duration::from_secs(1);
/// However short the idle time, the pod that booted the VM must get to join it.
const FIRST_POD_TIMEOUT: Duration = Duration::from_secs(10);

impl Driver {
    /// Does the upkeep. Returns when the VM has been empty for the idle time, or has drained.
    pub async fn run(&self) {
        tokio::select! {
            () = self.until_unused() => {}
            () = self.keep_settling() => {}
            () = self.keep_withdrawing() => {}
        }
    }

    async fn until_unused(&self) {
        let idle = self.identity.plan.idle;
        let mut timeout = match self.state().is_empty() {
            true => idle.max(FIRST_POD_TIMEOUT),
            false => idle,
        };
        loop {
            self.until(State::is_empty).await;
            let joins = self.state().joins;
            tokio::select! {
                () = self.until(|state| state.is_draining || state.joins != joins) => {}
                () = tokio::time::sleep(timeout) => {}
            }
            if self.state().joins == joins {
                return;
            }
            timeout = idle;
        }
    }

    async fn keep_settling(&self) {
        // The first time, this finishes what an earlier supervisor left half done.
        let mut last = Ok(());
        loop {
            let settled = self.settle().await;
            // The same error each second would fill the log.
            if settled != last {
                log_failure(&self.log, settled.clone());
                last = settled;
            }
            self.until(|state| state.saved.ledger.is_unsettled()).await;
            tokio::time::sleep(RETRY_PERIOD).await;
        }
    }

    async fn keep_withdrawing(&self) {
        loop {
            self.until(|state| !state.busy.is_empty()).await;
            let busy = self.change(|state| std::mem::take(&mut state.busy));
            log_failure(&self.log, self.withdraw(busy).await);
            tokio::time::sleep(RETRY_PERIOD).await;
        }
    }

    /// Lowers the grant to what running containers may need and the guest still holds.
    pub(super) async fn settle(&self) -> Result<()> {
        // A guest that does not answer is given no credit for what it holds. The heartbeat reports it.
        let usage = self.usage().await.unwrap_or_default();
        let plugged = usage.partitions.iter();
        let plugged = plugged.map(|partition| (partition.container, Size::new(partition.plugged)));
        self.change(|state| state.saved.ledger.settle(plugged));
        let passed = self.pass_grant_on().await;
        self.count_returned(&usage).await;
        passed
    }

    /// Gives the ledger's grant to the VMM, and sets the cap on the host to match.
    pub(super) async fn pass_grant_on(&self) -> Result<()> {
        let _granting = self.granting.lock().await;
        let (cap, grant) = (self.vm.cap.clone(), self.state().saved.ledger.grant());
        blocking(move || cap.follow(grant)).await?;
        self.vm.monitor.grant(grant).await
    }

    /// Asks the guest about its partitions.
    pub(super) async fn usage(&self) -> Result<UsageResponse> {
        agent::call(self.vm.guest.agent.usage(context(), &Empty::new())).await
    }

    /// Adds to the node's tally what the guest has unplugged since the last time.
    pub(super) async fn count_returned(&self, usage: &UsageResponse) {
        let more = self.change(|state| {
            let more = Size::new(usage.unplugged) - state.saved.returned;
            state.saved.returned = state.saved.returned + more;
            more
        });
        if more > Size::ZERO {
            log_failure(&self.log, self.save().await);
            tally(|tally| tally.returned = tally.returned + more).await;
        }
    }
}
