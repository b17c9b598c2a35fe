//! The cgroup counters of containers and pods in the guest, labelled with their names on the host.

use squeezy_api::agent::{self, context};
use squeezy_api::wire::Counted;
use squeezy_error::Result;
use squeezy_protocol::agent::CountersRequest;

use super::VmState;

impl VmState {
    /// Covers the ledger's running containers, and no others. A pause container stands for its pod.
    pub async fn counters(&self, keys: Vec<String>) -> Result<Vec<Counted>> {
        let mut request = CountersRequest::new();
        request.keys = keys;
        let answer = agent::call(self.vm.agent.counters(context(), &request)).await;
        let (mut cgroups, data) = (answer?.cgroups, self.data());
        let namespace = self.pool.get().kubernetes_namespace;
        let counted = data.ledger.running().filter_map(|(pod, number, info)| {
            let number = if info.is_pause { pod } else { number };
            Some(Counted {
                id: info.id.clone(),
                names: Some(info.names.clone().into()).into(),
                namespace: namespace.clone().unwrap_or_default(),
                is_pod: info.is_pause,
                cpu_shares: info.cpu.shares,
                values: cgroups.remove(&number)?.values,
                ..Default::default()
            })
        });
        Ok(counted.collect())
    }
}
