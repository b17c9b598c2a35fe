//! The binaries are replaced under a running VM. `make test-upgrade` does so with a real release.

use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;
use serde_json::Value;
use squeezy_api::wire::{LeaseCall, SupervisorClient};
use squeezy_integration::{Installed, eventually, host};
use squeezy_state::{SOCKET, VERSION};

#[test]
fn with_the_same_version_new_pods_join_and_old_ones_run_on() -> Result<()> {
    let installed = Installed::new()?;
    let node = installed.node("")?;
    let mut old = node.run("old").workload_with_data()?;
    installed.reinstall()?;
    // The old shim starts a supervisor from a file that has gone.
    let before = node.vm()?;
    host::signal(before.supervisor_pid, Signal::SIGKILL)?;
    old.ask("verify")?;

    let mut new = node.run("new").workload_with_data()?;
    let after = node.vm()?;
    assert_eq!((after.vmm_pid, after.pods), (before.vmm_pid, 2));
    assert_eq!((old.finish()?, new.finish()?), (0, 0));
    node.wait_until_empty()
}

/// Asks to join as a shim of this version, and returns the refusal.
fn join_as(dir: &Path, version: u32) -> Result<ttrpc::Error> {
    let request = LeaseCall {
        version,
        ..Default::default()
    };
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_all().build()?.block_on(async {
        let address = format!("unix://{}/{SOCKET}", dir.display());
        let client = SupervisorClient::new(ttrpc::asynchronous::Client::connect(&address).await?);
        Ok(client
            .lease(Default::default(), &request)
            .await
            .unwrap_err())
    })
}

#[test]
fn a_vm_of_another_version_gets_no_new_pod_and_drains() -> Result<()> {
    let installed = Installed::new()?;
    let node = installed.node("vm.idle_seconds = 0")?;
    let mut old = node.run("old").workload_with_data()?;
    let dir = host::vm_dirs().remove(0);
    let refusal = join_as(&dir, VERSION + 1)?.to_string();
    assert!(refusal.contains("has version"), "{refusal}");

    // Another version leaves these files: its number, and a link by another hash.
    let mut identity: Value = serde_json::from_slice(&fs::read(dir.join("vm.json"))?)?;
    identity["version"] = (VERSION + 1).into();
    fs::write(dir.join("vm.json"), identity.to_string())?;
    let link = fs::read_dir("/run/squeezy/pools")?.next().unwrap()?.path();
    fs::rename(&link, link.with_file_name("other"))?;
    installed.reinstall()?;

    let mut new = node.run("new").workload_with_data()?;
    assert_eq!(node.vms()?.len(), 2);
    old.ask("verify")?;
    assert_eq!(old.finish()?, 0);
    eventually(|| {
        ensure!(node.vm()?.pods == 1 && !dir.exists());
        Ok(())
    })?;
    assert_eq!(fs::read_dir("/run/squeezy/pools")?.count(), 1);
    new.ask("verify").map(drop)
}
