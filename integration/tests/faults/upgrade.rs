//! The binaries are replaced under a running VM.

use std::fs;

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;
use serde_json::Value;
use squeezy_integration::{Installed, eventually, host};
use squeezy_protocol::VERSION;
use squeezy_protocol::supervisor::{Hello, Purpose, Status};

#[test]
fn with_the_same_version_new_pods_join_and_old_ones_run_on() -> Result<()> {
    let installed = Installed::new()?;
    let node = installed.node("")?;
    let mut old = node.run("old").workload()?;
    installed.reinstall()?;
    // The old shim starts a supervisor from a file that has gone.
    let before = node.vm()?;
    host::signal(before.supervisor_pid, Signal::SIGKILL)?;
    old.ask("verify")?;

    let mut new = node.run("new").workload()?;
    let after = node.vm()?;
    assert_eq!((after.vmm_pid, after.pods), (before.vmm_pid, 2));
    assert_eq!((old.finish()?, new.finish()?), (0, 0));
    node.wait_until_empty()
}

#[test]
fn a_vm_of_another_version_gets_no_new_pod_and_drains() -> Result<()> {
    let installed = Installed::new()?;
    let node = installed.node("vm.idle_seconds = 0")?;
    let mut old = node.run("old").workload()?;
    let dir = host::vm_dirs().remove(0);
    let hello = Hello {
        version: VERSION + 1,
        purpose: Purpose::Status,
    };
    let refusal = host::ask::<Status>(&dir, &hello).unwrap_err();
    assert!(refusal.to_string().contains("has version"), "{refusal}");

    // Another version leaves these files: its number, and a link by another hash.
    let mut identity: Value = serde_json::from_slice(&fs::read(dir.join("vm.json"))?)?;
    identity["version"] = (VERSION + 1).into();
    fs::write(dir.join("vm.json"), identity.to_string())?;
    let link = fs::read_dir("/run/squeezy/pools")?.next().unwrap()?.path();
    fs::rename(&link, link.with_file_name("other"))?;
    installed.reinstall()?;

    let mut new = node.run("new").workload()?;
    assert_eq!(node.vms()?.len(), 2);
    old.ask("verify")?;
    assert_eq!(old.finish()?, 0);
    eventually(|| {
        ensure!(node.vm()?.pods == 1 && !dir.exists());
        Ok(())
    })?;
    fs::remove_file(link.with_file_name("other"))?;
    new.ask("verify").map(drop)
}
