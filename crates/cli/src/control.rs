//! `squeezy drain` and `squeezy stop`.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use squeezy_api::client::operator;
use squeezy_error::Error;

use crate::arguments::Which;
use crate::output::print;
use crate::vms::{self, Vm, ask};

/// How long a VM has to answer, and to stop. It is long enough for a boot.
const TIMEOUT: Duration = Duration::from_secs(100);
/// How long a supervisor has to stop its VM when forced, before it is killed.
const FORCE_TIMEOUT: Duration = Duration::from_secs(10);

/// Acts on each chosen VM, and prints the outcome. A failure does not stop the other VMs' actions.
async fn for_each(which: &Which, action: impl AsyncFn(&Vm) -> Result<&'static str>) -> Result<()> {
    let mut chosen = vms::live()?;
    if let Some(name) = &which.vm {
        chosen = vec![vms::find(chosen, name)?.with_context(|| vms::no_such(name))?];
    }
    let outcomes = chosen.iter().map(async |vm| {
        vm.revive().await;
        let outcome = action(vm).await;
        match vm.is_gone() {
            true => Ok("has stopped"),
            false => outcome,
        }
    });
    let outcomes = futures::future::join_all(outcomes).await;
    let mut failures = Vec::new();
    for (outcome, vm) in outcomes.into_iter().zip(&chosen) {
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
        ask(TIMEOUT, operator::drain(&vm.dir)).await?;
        if wait {
            vms::gone(&vm.dir).await;
        }
        Ok("is draining")
    })
    .await
}

/// Tells a VM to stop. A supervisor that does not do so is replaced by one that will.
async fn stop_by_force(vm: &Vm) -> Result<()> {
    if let Ok(stopped) = tokio::time::timeout(FORCE_TIMEOUT, operator::stop(&vm.dir)).await {
        return Ok(stopped?);
    }
    operator::kill_supervisor(&vm.dir)?;
    // The supervisor takes a moment to die, and until then it seems to accept connections.
    let stop_again = async {
        while !vm.is_gone() {
            tokio::time::sleep(Duration::from_millis(200)).await;
            vm.revive().await;
            match operator::stop(&vm.dir).await {
                Ok(()) | Err(Error::Unavailable(_)) => {}
                failed => return failed,
            }
        }
        Ok(())
    };
    ask(TIMEOUT, stop_again).await
}

pub async fn stop(which: &Which, force: bool) -> Result<()> {
    for_each(which, async |vm| {
        if force {
            stop_by_force(vm).await?;
        } else {
            let pods = ask(TIMEOUT, operator::status(&vm.dir)).await?.pods.len();
            ensure!(
                pods == 0,
                "it still has pods ({pods}): drain it, or end them with --force"
            );
            // Drain instead of stopping, which spares a pod that has arrived since the check.
            ask(TIMEOUT, operator::drain(&vm.dir)).await?;
        }
        let gone = tokio::time::timeout(TIMEOUT, vms::gone(&vm.dir)).await;
        gone.map(|()| "has stopped").context("it runs on")
    })
    .await
}
