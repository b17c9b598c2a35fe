//! The interfaces that hooks or a client put in a container's own namespace on the host.

use std::sync::Arc;
use std::time::Duration;

use slog::info;
use squeezy_api::Request;
use squeezy_error::{Context, Result};
use squeezy_logging::log_failure;
use squeezy_network::{Events, Namespace, Settings, Topology};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::Container;

/// How long the links must be quiet before a reconnect. A client adds the routes after the link.
const DEBOUNCE: Duration = Duration::from_millis(300);

impl Container {
    fn namespace(&self) -> Result<Namespace> {
        Namespace::open(&self.stand_in.network()).context("open the container's network")
    }

    fn topology(&self) -> Result<Topology> {
        let settings = Settings::read(&self.namespace()?);
        Ok(settings.context("read the container's network")?.topology())
    }

    /// Connects the current interfaces to the guest. The caller holds the `change` lock.
    pub async fn connect(&self) -> Result<()> {
        // Record first, since a call that times out may still run. A repeated call does nothing.
        let mut given = self.live.network.lock().await;
        *given = self.topology()?;
        if given.interfaces.is_empty() {
            return Ok(());
        }
        let connect = Request::Connect(self.stand_in.network(), Some(self.number()));
        self.lease.call(connect).await
    }

    /// Gives the container's interfaces back to the host.
    pub async fn disconnect(&self) {
        let given = std::mem::take(&mut *self.live.network.lock().await);
        if !given.interfaces.is_empty() {
            log_failure(&self.log, self.lease.call(Request::Disconnect).await);
        }
    }

    /// Reconnects if the topology has changed since the last attempt.
    async fn reconnect(&self) -> Result<()> {
        let _change = self.change.lock().await;
        if self.first.exit().is_some() || *self.live.network.lock().await == self.topology()? {
            return Ok(());
        }
        info!(self.log, "network changed");
        self.disconnect().await;
        self.connect().await
    }

    /// Starts to listen for changes, which [`follow`] then acts on.
    pub fn link_events(&self) -> Result<AsyncFd<Events>> {
        let doing = "watch the container's interfaces";
        let events = self.namespace()?.run(Events::of_links).context(doing)?;
        // SAFETY: `Events` owns its socket, and always gives the same descriptor.
        let events = unsafe { AsyncFd::register_with_interest(events, Interest::READABLE) };
        events.context(doing)
    }
}

async fn next_change(events: &AsyncFd<Events>) -> std::io::Result<()> {
    events.readable().await?.clear_ready();
    while events.get_ref().drain() {
        tokio::time::sleep(DEBOUNCE).await;
    }
    Ok(())
}

/// Follows `docker network connect` and the like, until the container exits.
pub async fn follow(container: Arc<Container>, events: AsyncFd<Events>) {
    loop {
        tokio::select! {
            _ = container.first.exit_watch().wait() => return,
            changed = next_change(&events) => if changed.is_err() {
                return;
            },
        }
        log_failure(&container.log, container.reconnect().await);
    }
}
