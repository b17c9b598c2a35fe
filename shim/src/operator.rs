//! What the `squeezy` command has this program do, since only it can start a supervisor.

use std::path::Path;
use std::time::Duration;

use squeezy_config::Config;
use squeezy_protocol::supervisor::Pool;

use crate::agent;
use crate::error::{Context, Result};
use crate::state::{Identity, VmDir};
use crate::task::Lease;

/// Boots a VM of its own, joins it as a pod would, and waits until it has gone again.
pub async fn probe(config: Option<&Path>) -> Result<()> {
    let pool = Pool {
        namespace: "squeezy-check".into(),
        kubernetes_namespace: None,
        split: Some(std::process::id().to_string()),
    };
    let mut plan = Config::load(config)?.plan(&pool.tenant())?;
    plan.idle = Duration::ZERO;
    let lease = Lease::join(Identity::new(pool, plan)).await?;
    lease.end();
    agent::in_time(async {
        while lease.dir.path().exists() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    })
    .await
}

/// Replaces the supervisor of the VM whose directory this runs in, if it has died.
pub async fn revive() -> Result<()> {
    let dir = std::env::current_dir().context("find the VM's directory")?;
    VmDir::at(dir).connect().await.map(drop)
}
