//! The supervisor's background tasks. They lower the grant, have the guest drop cache when the host
//! is short of memory, apply CPU claims, retry busy exports, and end an idle VM or an outdated
//! spare.

use std::time::{Duration, Instant};

use slog::info;
use squeezy_api::CpuClaim;
use squeezy_api::agent::{self, context};
use squeezy_error::{Context, Result, blocking};
use squeezy_logging::log_failure;
use squeezy_protocol::agent::Bytes;
use squeezy_state::VmDir;
use squeezy_util::Size;

use super::{Data, VmState};
use crate::cpu;
use crate::memory::{HostMemory, Shortage};

/// How often held-back memory and busy exports are looked at again.
const RETRY_PERIOD: Duration = Duration::from_secs(1);
const LONGEST_RETRY_PERIOD: Duration = Duration::from_secs(8);
/// How often a spare checks whether the config or a program has changed.
const SPARE_PERIOD: Duration = Duration::from_secs(2);
/// The least idle time of a new VM, so that the pod that booted the VM has time to join it.
const FIRST_POD_TIMEOUT: Duration = Duration::from_secs(10);

fn cpu_claim(data: &Data) -> CpuClaim {
    cpu::sum(data.ledger.running().map(|(.., info)| info))
}

impl VmState {
    /// Does the upkeep. Returns when the VM has been empty for the idle time, or has drained.
    pub async fn run(&self) {
        tokio::select! {
            () = self.until_unused() => {}
            () = self.keep_shrinking_grant() => {}
            () = self.keep_withdrawing() => {}
            () = self.keep_relieving_host() => {}
            () = self.keep_applying_cpu_claim() => {}
            () = self.keep_sleeping() => {}
        }
    }

    /// Waits until a pool has taken this spare. Returns false if the spare should stop instead.
    async fn until_taken(&self) -> bool {
        while self.pool.is_spare() {
            if self.data().is_draining {
                return false;
            }
            if self.dir.is_due_for_replacement() {
                info!(self.log, "the config or a program has changed");
                log_failure(&self.log, self.dir.order_replacement());
                return false;
            }
            let has_news = self.until(|data| data.is_draining || data.joins > 0);
            let _ = tokio::time::timeout(SPARE_PERIOD, has_news).await;
        }
        true
    }

    async fn until_unused(&self) {
        if !self.until_taken().await {
            return;
        }
        let mut least = match self.data().is_empty() {
            true => FIRST_POD_TIMEOUT,
            false => Duration::ZERO,
        };
        loop {
            self.until(Data::is_empty).await;
            let joins = self.data().joins;
            tokio::select! {
                () = self.until(|data| data.is_draining || data.joins != joins) => {}
                () = tokio::time::sleep(self.vm.plan().idle.max(least)) => {}
            }
            if self.data().joins == joins {
                return;
            }
            least = Duration::ZERO;
        }
    }

    /// Logs a failure unless it equals `last`. The same error each second would fill the log.
    pub(super) fn log_if_new(&self, outcome: Result<()>, last: &mut Result<()>) {
        if outcome != *last {
            log_failure(&self.log, outcome.clone());
            *last = outcome;
        }
    }

    async fn keep_shrinking_grant(&self) {
        // The first time, this finishes what an earlier supervisor left half done.
        let (mut last, mut pause) = (Ok(()), RETRY_PERIOD);
        loop {
            self.log_if_new(self.shrink_grant().await, &mut last);
            let settled = self.data().ledger.surplus();
            let has_moved = self.until(|data| data.ledger.surplus() != settled);
            // A surplus can stay for as long as a pod's partition has a block.
            if tokio::time::timeout(pause, has_moved).await.is_err() && settled > Size::ZERO {
                pause = (2 * pause).min(LONGEST_RETRY_PERIOD);
                continue;
            }
            self.until(|data| data.ledger.surplus() > Size::ZERO).await;
            pause = RETRY_PERIOD;
            tokio::time::sleep(pause).await;
        }
    }

    /// Applies the VM's CPU claim whenever it changes. A failure fails no pod, and is retried at
    /// the next change.
    async fn keep_applying_cpu_claim(&self) {
        let mut given = None;
        let mut tried = None;
        // A new VM keeps the host's default weight and affinity until it has a non-pause container.
        let is_at_work = |data: &Data| data.ledger.containers().any(|(.., info)| !info.is_pause);
        self.until(is_at_work).await;
        loop {
            self.until(|data| Some(cpu_claim(data)) != tried).await;
            let (vm, old, new) = (self.vm.clone(), given.take(), cpu_claim(&self.data()));
            tried = Some(new.clone());
            let applied = blocking(move || cpu::apply(&vm.cap.cgroup, old.as_ref(), &new)).await;
            given = tried.clone().filter(|_| applied.is_ok());
            log_failure(&self.log, applied);
        }
    }

    async fn keep_withdrawing(&self) {
        loop {
            self.until(|data| !data.busy.is_empty()).await;
            let busy = self.change(|data| std::mem::take(&mut data.busy));
            log_failure(&self.log, self.withdraw(busy).await);
            tokio::time::sleep(RETRY_PERIOD).await;
        }
    }

    async fn keep_relieving_host(&self) {
        let mut shortage = Shortage::default();
        loop {
            // Ignore a failed read here, since each new container gets the same error.
            let host = self.vm.cap.host_memory().ok();
            if let Some(host) = host
                && let Some(wanted) = shortage.wanted(host, Instant::now())
            {
                log_failure(&self.log, self.relieve_host(host, wanted).await);
            }
            tokio::time::sleep(host.map_or(RETRY_PERIOD, HostMemory::next_poll)).await;
        }
    }

    /// Has the guest drop cache in steps, until the host has enough or the guest has no more.
    async fn relieve_host(&self, at_first: HostMemory, most: Size) -> Result<()> {
        let vms = VmDir::live().context("list the VMs")?.len();
        let (mut host, mut left, mut all) = (at_first, most, Size::ZERO);
        while let share = host.share_of_deficit(vms).min(left)
            && share > Size::ZERO
        {
            let request = Bytes {
                bytes: share.bytes(),
                ..Default::default()
            };
            let returned = agent::call(self.vm.agent.reclaim(context(), &request)).await?;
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
}
