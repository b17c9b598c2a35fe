//! Has the guest put its idle containers to sleep, and logs and counts what comes of it.

use std::fs::File;
use std::sync::Arc;
use std::time::Duration;

use slog::{info, o, warn};
use squeezy_host::agent::{self, context, printable};
use squeezy_host::error::{Result, blocking};
use squeezy_host::limits::CONTAINERS;
use squeezy_host::state::tally::tally;
use squeezy_protocol::Size;
use squeezy_protocol::agent::sleep_event::Kind;
use squeezy_protocol::agent::{SleepEvent, SleepRequest};

use super::Driver;
use crate::memory::sleep_disk;

const PERIOD: Duration = Duration::from_secs(1);

impl Driver {
    /// Never returns.
    pub(super) async fn keep_sleeping(&self) {
        let (Some(plan), Some(file)) = (self.vm.plan().sleep, &self.vm.files.sleep) else {
            return std::future::pending().await;
        };
        let mut last = Ok(());
        loop {
            self.until(|state| !state.is_empty()).await;
            tokio::time::sleep(PERIOD).await;
            let after = self.vm.plan().sleep.map_or(plan.after, |now| now.after);
            self.log_if_new(self.tend(after, file.clone()).await, &mut last);
        }
    }

    async fn tend(&self, after: Duration, file: Arc<File>) -> Result<()> {
        let request = SleepRequest {
            after_seconds: after.as_secs(),
            room: blocking(move || sleep_disk::room(&file)).await?.bytes(),
            is_early: self.vm.cap.host_memory()?.is_short(),
            ..Default::default()
        };
        let news = agent::call(self.vm.guest.agent.sleep(context(), &request)).await?;
        let (mut sleeps, mut wakes) = (0, Vec::new());
        for event in news.events.iter().take(CONTAINERS.most) {
            match self.log_news(event) {
                Some(Kind::FELL_ASLEEP) => sleeps += 1,
                Some(Kind::WOKE) => wakes.push(Duration::from_nanos(event.nanos)),
                _ => {}
            }
        }
        if sleeps > 0 || !wakes.is_empty() {
            tally(|tally| {
                tally.sleeps += sleeps;
                wakes.into_iter().for_each(|took| tally.wakes.observe(took));
            })
            .await;
        }
        Ok(())
    }

    /// Returns the event's kind, if it is about one of the ledger's containers.
    fn log_news(&self, event: &SleepEvent) -> Option<Kind> {
        let (kind, cause) = (event.kind.enum_value().ok()?, printable(&event.cause));
        if kind == Kind::STAYED_AWAKE && self.has_containers(event.number) {
            let pod = self.pod_name(event.number);
            warn!(self.log, "shared memory stays awake"; "pod" => pod, "cause" => &cause);
        }
        let state = self.state();
        let (_, entry) = (state.saved.ledger.containers()).find(|(n, _)| *n == event.number)?;
        let (names, id) = (&entry.names, &entry.id);
        let (pod, container) = (names.of_pod(id).to_owned(), names.of_container(id));
        let log = (self.log).new(o!("container" => container.to_owned(), "pod" => pod));
        drop(state);
        let took = format!("{:.1?}", Duration::from_nanos(event.nanos));
        match kind {
            Kind::FELL_ASLEEP => {
                info!(log, "container asleep"; "on_disk" => %Size::new(event.bytes), "took" => took);
            }
            Kind::WOKE => info!(log, "container woke"; "took" => took),
            Kind::STAYED_AWAKE => {
                warn!(log, "container stays awake"; "cause" => cause);
            }
        }
        Some(kind)
    }
}
