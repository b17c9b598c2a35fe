//! Tells the guest to put its idle containers to sleep, and logs and counts the results.

use std::fs::File;
use std::sync::Arc;
use std::time::Duration;

use slog::{info, o, warn};
use squeezy_api::ContainerInfo;
use squeezy_api::agent::{self, context, printable};
use squeezy_api::limits::CONTAINERS;
use squeezy_error::{Error, Result, blocking};
use squeezy_protocol::agent::sleep_event::Kind;
use squeezy_protocol::agent::{SleepEvent, SleepOrder, SleepRequest, SleepResponse};
use squeezy_state::counters::{Event, count};
use squeezy_util::Size;

use super::VmState;
use crate::memory::sleep_disk;

const PERIOD: Duration = Duration::from_secs(1);

impl VmState {
    /// Polls the guest for as long as the VM has pods, if sleep is configured. Never returns.
    pub(super) async fn keep_sleeping(&self) {
        let (Some(plan), Some(file)) = (self.vm.plan().sleep, &self.vm.files.sleep) else {
            return std::future::pending().await;
        };
        let mut last = Ok(());
        loop {
            self.until(|data| !data.is_empty()).await;
            tokio::time::sleep(PERIOD).await;
            let after = self.vm.plan().sleep.map_or(plan.after, |now| now.after);
            self.log_if_new(self.poll_sleep(after, file.clone()).await, &mut last);
        }
    }

    async fn poll_sleep(&self, after: Duration, file: Arc<File>) -> Result<()> {
        let request = SleepRequest {
            after_seconds: after.as_secs(),
            room: blocking(move || sleep_disk::room(&file)).await?.bytes(),
            is_early: self.vm.cap.host_memory()?.is_short(),
            ..Default::default()
        };
        let news = agent::call(self.vm.agent.sleep(context(), &request)).await?;
        self.report_all(&news);
        Ok(())
    }

    /// Puts a pod to sleep now, or wakes it.
    pub async fn order_sleep(&self, pod: u64, wakes: bool) -> Result<()> {
        let Some(file) = self.vm.files.sleep.clone() else {
            let cause = "its VM has no sleep, which [vm] sleep_after_seconds turns on for new pods";
            return wakes.then_some(()).ok_or(Error::Refused(cause.into()));
        };
        let order = SleepOrder {
            pod,
            wakes,
            room: blocking(move || sleep_disk::room(&file)).await?.bytes(),
            ..Default::default()
        };
        self.report_all(&agent::wait(self.vm.agent.order_sleep(context(), &order)).await?);
        Ok(())
    }

    fn report_all(&self, news: &SleepResponse) {
        for event in news.events.iter().take(CONTAINERS.most) {
            self.report(event);
        }
    }

    /// Logs and counts an event, if it is about one of the ledger's pods or containers.
    fn report(&self, event: &SleepEvent) -> Option<()> {
        let (kind, cause) = (event.kind.enum_value().ok()?, printable(&event.cause));
        let is_about = |(pod, number, _): &_| [pod, number].contains(&&event.number);
        let (pod, _, ContainerInfo { names, id, .. }) =
            (self.data().ledger.containers().find(is_about)).map(|(p, n, c)| (p, n, c.clone()))?;
        let log = self.log.new(o!("pod" => names.of_pod(&id).to_owned()));
        if pod == event.number {
            let has_failed = kind == Kind::STAYED_AWAKE;
            return has_failed.then(|| warn!(log, "shared memory stays awake"; "cause" => cause));
        }
        let log = log.new(o!("container" => names.of_container(&id).to_owned()));
        let took = Duration::from_nanos(event.nanos);
        match kind {
            Kind::FELL_ASLEEP => {
                count(Event::Sleep);
                let on_disk = Size::new(event.bytes);
                info!(log, "container asleep"; "on_disk" => %on_disk, "took" => format!("{took:.1?}"));
            }
            Kind::WOKE => {
                count(Event::Wake(took));
                info!(log, "container woke"; "took" => format!("{took:.1?}"));
            }
            Kind::WAS_WOKEN => info!(log, "container woken"; "took" => format!("{took:.1?}")),
            Kind::STAYED_AWAKE => warn!(log, "container stays awake"; "cause" => cause),
        }
        Some(())
    }
}
