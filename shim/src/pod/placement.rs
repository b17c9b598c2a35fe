//! Puts a new pod in its pool's VM, and starts any spare VMs that the node lacks.

use squeezy_api::client::Lease;
use squeezy_error::Result;
use squeezy_logging::log_failure;
use squeezy_state::{Identity, PoolPolicy, SpareOrder};

use super::settings::{Settings, count_refusal};
use crate::spec::GuestSpec;

/// Joins the pool's VM.
pub async fn join(spec: &GuestSpec, settings: &Settings, name: &str) -> Result<Lease> {
    let (config, tenant) = (&settings.config, spec.pool.tenant());
    let path = (settings.path.as_ref()).and_then(|path| std::path::absolute(path).ok());
    let identity = Identity::planned(spec.pool.clone(), config, &tenant, spec.pods_cgroup());
    let mut identity = identity.map_err(count_refusal)?;
    identity.config = path.clone();
    let policy = PoolPolicy {
        most_pools: config.vms_per_namespace(),
        takes_spares: config.spares(&tenant) > 0,
    };
    // Only the guest can tell a sysctl's name from a misspelt one.
    let lease = Lease::join(identity, policy, name).await;
    let lease = lease.map_err(count_refusal)?;
    if policy.takes_spares {
        let order = SpareOrder {
            config: path,
            tenant,
            pods_cgroup: spec.pods_cgroup(),
        };
        log_failure(&lease.log, order.fill().await);
    }
    Ok(lease)
}
