//! Gives a pod its network, and takes it away.

use std::path::PathBuf;

use squeezy_api::agent::{self, context};
use squeezy_error::{Context, Error, Result};
use squeezy_logging::log_failure;

use super::Pod;
use crate::network::PodNetwork;

impl Pod {
    /// Gives the pod the interfaces of the host's network namespace at `path`. In the guest they go
    /// in the namespace of `container`, or in a new namespace if `container` is 0.
    pub async fn connect(&mut self, path: PathBuf, container: u64) -> Result<()> {
        match &self.network {
            Some(network) if network.record().path == path => return Ok(()),
            Some(_) => {
                let cause = "linux.namespaces: the pod has a network already";
                return Err(Error::Invalid(cause.into()));
            }
            None => {}
        }
        let vm = self.state.vm.clone();
        let doing = format!("linux.namespaces: join the network at {path:?}");
        let wired = PodNetwork::wire(&vm.network, &vm.port, self.number, path, &self.log).await;
        let (network, settings) = wired.context(&doing)?;
        // The tags are saved before the guest gets them, and the network once it works.
        self.record.tags.extend(network.tags());
        self.record.tags.sort();
        self.record.tags.dedup();
        let record = network.record().clone();
        let request = network.request(settings, container);
        self.network = Some(network);
        let connected = async {
            self.save().await?;
            agent::call(vm.agent.connect_pod(context(), &request?)).await?;
            if let Some(network) = &mut self.network {
                network.relay_dns(&vm.port, &self.log);
            }
            self.record.network = Some(record);
            self.save().await
        };
        let connected = connected.await;
        if connected.is_err() {
            let undone = self.disconnect().await;
            log_failure(&self.log, undone);
        }
        connected.context(doing)
    }

    pub async fn disconnect(&mut self) -> Result<()> {
        let (guest, reference) = (&self.state.vm.agent, self.number.into());
        let told = agent::call(guest.disconnect_pod(context(), &reference)).await;
        if let Some(network) = self.network.take() {
            log_failure(&self.log, network.disconnect().await);
        }
        self.record.network = None;
        told.and(self.save().await)
    }
}
