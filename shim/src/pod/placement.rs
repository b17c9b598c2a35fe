//! Puts a new pod in its pool's VM, and starts any spare VMs that the node lacks.

use std::path::PathBuf;

use squeezy_api::client::Lease;
use squeezy_config::Config;
use squeezy_error::Result;
use squeezy_logging::log_failure;
use squeezy_state::{Identity, PoolPolicy, SpareOrder};

use crate::spec::GuestSpec;

/// Joins the pool's VM. `path` is the file that `config` came from, unless that is the default.
pub async fn join(
    spec: &GuestSpec,
    config: &Config,
    path: Option<PathBuf>,
    name: &str,
) -> Result<Lease> {
    let tenant = spec.pool.tenant();
    let path = path.and_then(|path| std::path::absolute(path).ok());
    let mut identity = Identity::planned(spec.pool.clone(), config, &tenant, spec.pods_cgroup())?;
    identity.config = path.clone();
    let policy = PoolPolicy {
        most_pools: config.vms_per_namespace(),
        takes_spares: config.spares(&tenant) > 0,
    };
    let lease = Lease::join(identity, policy, name).await?;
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
