//! What the driver does unasked: it lowers the grant, has the guest drop cache for a host that is
//! short of memory, passes on the claims for CPU, retries busy exports, and ends an idle VM or an
//! outdated spare.

use std::time::{Duration, Instant};

use slog::info;
use squeezy_host::agent::{self, context};
use squeezy_host::error::{Context, Result, blocking};
use squeezy_host::state::VmDir;
use squeezy_host::state::tally::tally;
use squeezy_logging::log_failure;
use squeezy_protocol::Size;
use squeezy_protocol::agent::{Bytes, Empty, UsageResponse};

use super::Driver;
use super::state::State;
use crate::cpu;
use crate::memory::{HostMemory, Shortage, resident};

/// How often held-back memory and busy exports are looked at again.
const RETRY_PERIOD: Duration = Duration::from_secs(1);
/// How often the host's available memory is read.
const SHORTAGE_PERIOD: Duration = Duration::from_millis(500);
/// How often a spare looks whether the config or a program has changed.
const SPARE_PERIOD: Duration = Duration::from_secs(2);
/// However short the idle time, the pod that booted the VM must get to join it.
const FIRST_POD_TIMEOUT: Duration = Duration::from_secs(10);

impl Driver {
    /// Does the upkeep. Returns when the VM has been empty for the idle time, or has drained.
    pub async fn run(&self) {
        tokio::select! {
            () = self.until_unused() => {}
            () = self.keep_settling() => {}
            () = self.keep_withdrawing() => {}
            () = self.keep_giving_way() => {}
            () = self.keep_claiming() => {}
            () = self.keep_sleeping() => {}
        }
    }

    /// Waits until a spare has been taken. Returns false if it is to stop instead.
    async fn until_taken(&self) -> bool {
        while self.pool.is_spare() {
            if self.state().is_draining {
                return false;
            }
            if self.dir.is_due_for_replacement() {
                info!(self.log, "the config or a program has changed");
                log_failure(&self.log, self.dir.order_replacement());
                return false;
            }
            let has_news = self.until(|state| state.is_draining || state.joins > 0);
            let _ = tokio::time::timeout(SPARE_PERIOD, has_news).await;
        }
        true
    }

    async fn until_unused(&self) {
        if !self.until_taken().await {
            return;
        }
        let mut least = match self.state().is_empty() {
            true => FIRST_POD_TIMEOUT,
            false => Duration::ZERO,
        };
        loop {
            self.until(State::is_empty).await;
            let joins = self.state().joins;
            tokio::select! {
                () = self.until(|state| state.is_draining || state.joins != joins) => {}
                () = tokio::time::sleep(self.vm.plan().idle.max(least)) => {}
            }
            if self.state().joins == joins {
                return;
            }
            least = Duration::ZERO;
        }
    }

    /// Logs a failure unless it is the `last` one again. The same error each second would fill the log.
    pub(super) fn log_if_new(&self, outcome: Result<()>, last: &mut Result<()>) {
        if outcome != *last {
            log_failure(&self.log, outcome.clone());
            *last = outcome;
        }
    }

    async fn keep_settling(&self) {
        // The first time, this finishes what an earlier supervisor left half done.
        let mut last = Ok(());
        loop {
            self.log_if_new(self.settle().await, &mut last);
            self.until(|state| state.saved.ledger.is_unsettled()).await;
            tokio::time::sleep(RETRY_PERIOD).await;
        }
    }

    /// A failure here fails no pod, and is tried again with the next change.
    async fn keep_claiming(&self) {
        let mut given = None;
        let mut tried = None;
        // A VM that has just booted keeps the host's default until its first pod has started.
        let is_at_work = |state: &State| state.saved.ledger.containers().any(|(_, e)| !e.is_pause);
        self.until(is_at_work).await;
        loop {
            self.until(|state| Some(state.cpu_claim()) != tried).await;
            let (vm, old, new) = (self.vm.clone(), given.take(), self.state().cpu_claim());
            tried = Some(new.clone());
            let applied = blocking(move || cpu::apply(&vm.cap.cgroup, old.as_ref(), &new)).await;
            given = tried.clone().filter(|_| applied.is_ok());
            log_failure(&self.log, applied);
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

    async fn keep_giving_way(&self) {
        let mut shortage = Shortage::default();
        loop {
            tokio::time::sleep(SHORTAGE_PERIOD).await;
            // A failure to read it is reported to each new container.
            if let Ok(host) = self.vm.cap.host_memory()
                && let Some(wanted) = shortage.wanted(host, Instant::now())
            {
                log_failure(&self.log, self.give_way(host, wanted).await);
            }
        }
    }

    /// Has the guest drop cache a share at a time, until the host has enough or the guest has no more.
    async fn give_way(&self, at_first: HostMemory, most: Size) -> Result<()> {
        let vms = VmDir::live().context("list the VMs")?.len();
        let (mut host, mut left, mut all) = (at_first, most, Size::ZERO);
        while let share = host.share_of_lack(vms).min(left)
            && share > Size::ZERO
        {
            let request = Bytes {
                bytes: share.bytes(),
                ..Default::default()
            };
            let returned = agent::call(self.vm.guest.agent.reclaim(context(), &request)).await?;
            if returned.bytes == 0 {
                break;
            }
            (left, all) = (left - share, all + Size::new(returned.bytes));
            host = self.vm.cap.host_memory()?;
        }
        if all > Size::ZERO {
            info!(self.log, "dropped cache, since the host is short of memory";
                "available" => %at_first.available, "returned" => %all);
        }
        Ok(())
    }

    /// Lowers the grant to what running containers may need and the guest still holds.
    pub(super) async fn settle(&self) -> Result<()> {
        // A guest that does not answer is given no credit for what it holds. The heartbeat reports it.
        let usage = self.usage().await.unwrap_or_default();
        let common = Size::new(usage.common_cache) + Size::new(usage.lent);
        let plugged = usage.partitions.iter();
        let plugged = plugged.map(|partition| (partition.container, Size::new(partition.plugged)));
        self.change(|state| state.saved.ledger.settle(plugged, common));
        let passed = self.pass_grant_on().await;
        self.count_returned(&usage).await;
        passed
    }

    /// Gives the ledger's grant to the VMM, and sets the cap on the host to match.
    pub(super) async fn pass_grant_on(&self) -> Result<()> {
        let _granting = self.granting.lock().await;
        let (vm, grant) = (self.vm.clone(), self.state().saved.ledger.grant());
        blocking(move || {
            let guest = resident(&vm.files.shared)? + resident(&vm.files.partitions)?;
            vm.cap.follow(grant, guest)
        })
        .await?;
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
