//! The counters of containers' and pods' cgroups in the guest, with the names that the host has for them.

use squeezy_host::agent::{self, context};
use squeezy_host::api::wire::Counted;
use squeezy_host::error::Result;
use squeezy_protocol::agent::CountersRequest;

use super::Driver;

impl Driver {
    /// Covers the ledger's running containers, and no others. A pause container stands for its pod.
    pub async fn counters(&self, keys: Vec<String>) -> Result<Vec<Counted>> {
        let request = CountersRequest {
            keys,
            ..Default::default()
        };
        let answer = agent::call(self.vm.guest.agent.counters(context(), &request)).await;
        let (mut cgroups, state) = (answer?.cgroups, self.state());
        let namespace = self.pool.get().kubernetes_namespace;
        let running = state.saved.ledger.containers().filter(|(_, e)| e.running);
        let counted = running.filter_map(|(number, entry)| {
            let number = if entry.is_pause { entry.pod } else { number };
            Some(Counted {
                id: entry.id.clone(),
                names: Some(entry.names.clone().into()).into(),
                namespace: namespace.clone().unwrap_or_default(),
                is_pod: entry.is_pause,
                cpu_shares: entry.cpu.shares,
                values: cgroups.remove(&number)?.values,
                ..Default::default()
            })
        });
        Ok(counted.collect())
    }
}
