//! The host's side of the pods' networks. [`squeezy_network`] has a diagram.

mod forward;
mod resolver;
mod tap;
mod trunk;
mod wiring;

use std::path::PathBuf;
use std::sync::Arc;

use slog::Logger;
use squeezy_error::{Context, Error, Result, blocking};
use squeezy_network::{Channel, Settings, Tag};
use squeezy_protocol::agent::ConnectPodRequest;
use squeezy_protocol::mux::Opener;
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

pub use self::tap::{Tap, create};
pub use self::trunk::Network;
use self::wiring::Wiring;
pub use self::wiring::{Reopened, WiringRecord};

/// One pod's network on the host: its wiring, and the tasks that serve its port-forwards and its
/// DNS queries.
pub struct PodNetwork {
    pod: u64,
    wiring: Wiring,
    _forwarder: AbortOnDropHandle<()>,
    resolver: Option<AbortOnDropHandle<()>>,
}

impl PodNetwork {
    fn new(port: &Opener, pod: u64, wiring: Wiring, listener: TcpListener, log: &Logger) -> Self {
        let forwarding = forward::serve(listener, port.clone(), pod, log.clone());
        Self {
            pod,
            wiring,
            _forwarder: AbortOnDropHandle::new(tokio::spawn(forwarding)),
            resolver: None,
        }
    }

    /// Connects the host's network namespace at `path` to the trunk. Also returns the namespace's
    /// settings, for [`Self::request`].
    pub async fn wire(
        network: &Arc<Network>,
        port: &Opener,
        pod: u64,
        path: PathBuf,
        log: &Logger,
    ) -> Result<(Self, Settings)> {
        let network = network.clone();
        let wire = move || Wiring::new(network, path).map_err(|e| Error::Invalid(e.to_string()));
        let (wiring, settings, listener) = blocking(wire).await?;
        Ok((Self::new(port, pod, wiring, listener, log), settings))
    }

    /// Takes a pod's network over from an earlier supervisor, without interrupting its traffic.
    /// Removes the pod's channels from `channels`.
    pub fn adopt(
        network: &Arc<Network>,
        port: &Opener,
        pod: u64,
        reopened: Reopened,
        channels: &mut Vec<Channel>,
        log: &Logger,
    ) -> Self {
        let (wiring, listener) = Wiring::adopt(network.clone(), reopened, channels);
        let mut adopted = Self::new(port, pod, wiring, listener, log);
        adopted.relay_dns(port, log);
        adopted
    }

    /// Starts to relay the pod's DNS queries, if its namespace on the host has a resolver. The
    /// guest must have set up the pod's network already.
    pub fn relay_dns(&mut self, port: &Opener, log: &Logger) {
        let start = |there| resolver::start(there, port.clone(), self.pod, log.clone());
        self.resolver = self.wiring.resolver.clone().map(start);
    }

    /// The request that has the guest set up its side, in the namespace of this container.
    pub fn request(&self, settings: Settings, container: u64) -> Result<ConnectPodRequest> {
        Ok(ConnectPodRequest {
            pod: self.pod,
            container,
            network: serde_json::to_vec(&(settings, self.tags())).context("describe it")?,
            ..Default::default()
        })
    }

    pub fn tags(&self) -> Vec<Tag> {
        self.wiring.tags()
    }

    pub fn record(&self) -> &WiringRecord {
        &self.wiring.record
    }

    /// Gives the interfaces back to the host. The guest must be done with them.
    pub async fn disconnect(self) -> Result<()> {
        let dropped = tokio::task::spawn_blocking(|| drop(self.wiring)).await;
        dropped.context("disconnect the pod's network")
    }
}
