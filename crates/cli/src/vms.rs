//! The VMs under `/run/squeezy`, and their supervisors.

use std::io;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use squeezy_state::{STATE_DIR, VmDir};

/// A VM's directory, or what is kept of it after its end.
pub struct Vm {
    pub name: String,
    pub pool: String,
    pub dir: VmDir,
}

fn list(dirs: io::Result<Vec<VmDir>>) -> Result<Vec<Vm>> {
    let dirs = dirs.with_context(|| format!("read {STATE_DIR}"))?;
    let vms = dirs.into_iter().filter_map(|dir| {
        let pool = match dir.header() {
            // The directory is being made or removed.
            Ok(None) => return None,
            Ok(Some(header)) => header.pool.to_string(),
            Err(_) => String::new(),
        };
        let name = dir.name();
        Some(Vm { name, pool, dir })
    });
    let mut vms: Vec<_> = vms.collect();
    vms.sort_by(|a, b| (&a.pool, &a.name).cmp(&(&b.pool, &b.name)));
    Ok(vms)
}

pub fn live() -> Result<Vec<Vm>> {
    list(VmDir::live())
}

pub fn failed() -> Result<Vec<Vm>> {
    list(VmDir::failed())
}

/// Every VM that has logs: those that have ended, the oldest first, and then those that run.
pub fn with_logs() -> Result<Vec<Vm>> {
    let (live, mut all) = (live()?, failed()?);
    all.extend(list(VmDir::stopped())?);
    all.retain(|ended| live.iter().all(|vm| vm.name != ended.name));
    all.sort_by_cached_key(|vm| vm.dir.ended());
    all.extend(live);
    Ok(all)
}

/// Picks the VM that has this name, or else the VMs of this pool.
pub fn called(mut vms: Vec<Vm>, name: &str) -> Vec<Vm> {
    // A VM's name wins, so that naming a pool after another VM cannot redirect a command.
    let is_name = vms.iter().any(|vm| vm.name == name);
    vms.retain(|vm| name == if is_name { &vm.name } else { &vm.pool });
    vms
}

/// The same, where there may be only one.
pub fn find(vms: Vec<Vm>, name: &str) -> Result<Option<Vm>> {
    let mut vms = called(vms, name);
    let names: Vec<_> = vms.iter().map(|vm| vm.name.as_str()).collect();
    if names.len() > 1 {
        let names = names.join(", ");
        bail!("the pool {name} has several VMs: name one of {names}");
    }
    Ok(vms.pop())
}

pub fn no_such(name: &str) -> String {
    format!("there is no VM or pool {name:?}: `squeezy ls` lists them")
}

/// Waits for a supervisor's answer, up to the timeout.
pub async fn ask<T>(
    timeout: Duration,
    call: impl Future<Output = squeezy_error::Result<T>>,
) -> Result<T> {
    match tokio::time::timeout(timeout, call).await {
        Ok(answer) => Ok(answer?),
        Err(_) => bail!("no answer in {timeout:?}: it is booting, or it hangs"),
    }
}

impl Vm {
    /// Replaces the supervisor if it has died. An empty VM has no shim to do that.
    pub async fn revive(&self) {
        // If this fails, the next call to the VM reports it.
        let _ = self.dir.revive().await;
    }

    pub fn is_gone(&self) -> bool {
        !self.dir.path().exists()
    }
}

/// Waits until a VM has stopped.
pub async fn gone(dir: &VmDir) {
    while dir.path().exists() {
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}
