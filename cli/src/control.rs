//! `squeezy drain` and `squeezy stop`.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use squeezy_protocol::supervisor::{Purpose, Status};

use crate::arguments::Which;
use crate::output::print;
use crate::vms::{self, Vm};

/// Long enough for a boot.
const TIMEOUT: Duration = Duration::from_secs(100);

/// One VM's failure does not keep the others from their turn.
async fn for_each(which: &Which, action: impl AsyncFn(&Vm) -> Result<&'static str>) -> Result<()> {
    let mut chosen = vms::live()?;
    if let Some(name) = &which.vm {
        chosen = vec![vms::find(chosen, name)?.with_context(|| vms::no_such(name))?];
    }
    let outcomes = chosen.iter().map(async |vm| {
        vm.revive().await?;
        let outcome = action(vm).await;
        if vm.is_gone() {
            Ok("has stopped")
        } else {
            outcome
        }
    });
    let mut failures = Vec::new();
    for (outcome, vm) in futures::future::join_all(outcomes)
        .await
        .into_iter()
        .zip(&chosen)
    {
        let name = format!("VM {} of pool {}", vm.name, vm.pool);
        match outcome {
            Ok(state) => print(&format!("{name} {state}\n"))?,
            Err(error) => failures.push(format!("{name}: {error:#}")),
        }
    }
    ensure!(failures.is_empty(), failures.join("; "));
    Ok(())
}

pub async fn drain(which: &Which, wait: bool) -> Result<()> {
    for_each(which, async |vm| {
        vm.ask::<()>(Purpose::Drain, TIMEOUT).await?;
        if wait {
            vm.gone().await;
        }
        Ok("is draining")
    })
    .await
}

pub async fn stop(which: &Which, force: bool) -> Result<()> {
    for_each(which, async |vm| {
        if force {
            vm.ask::<()>(Purpose::Stop, TIMEOUT).await?;
        } else {
            let pods = vm.ask::<Status>(Purpose::Status, TIMEOUT).await?.pods;
            ensure!(
                pods == 0,
                "it still has pods ({pods}): drain it, or end them with --force"
            );
            // This spares a pod that has arrived since.
            vm.ask::<()>(Purpose::Drain, TIMEOUT).await?;
        }
        let gone = tokio::time::timeout(TIMEOUT, vm.gone()).await;
        gone.map(|()| "has stopped").context("it runs on")
    })
    .await
}
