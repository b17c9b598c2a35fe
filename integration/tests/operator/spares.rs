//! VMs that boot before any pool needs them.

use std::path::Path;

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use squeezy_integration::{Installed, Node, Size, eventually, host};

use crate::{json, squeezy};

/// The names of the VMs of one pool.
fn vms_of(pool: &str) -> Result<Vec<String>> {
    let listed = json("ls")?;
    let vms = listed["vms"].as_array().into_iter().flatten();
    let names = vms.filter(|vm| vm["pool"] == pool).map(|vm| &vm["name"]);
    Ok(names
        .flat_map(|name| name.as_str())
        .map(Into::into)
        .collect())
}

/// Waits until there is exactly one spare, which has booted and is not `old`. Returns its name.
fn next_spare(old: &str) -> Result<String> {
    eventually(|| {
        let (names, table) = (vms_of("+spare")?, json("ls")?);
        ensure!(names.len() == 1 && names[0] != old, "{table}");
        ensure!(table["vms"][0]["state"] == "spare", "{table}");
        Ok(names[0].clone())
    })
}

/// Waits until some process has read the file twice. A spare that reads its config a second time
/// has decided to stay after the first.
fn wait_for_two_reads(file: &Path) -> Result<()> {
    let reads = inotify::init(CreateFlags::NONBLOCK)?;
    inotify::add_watch(&reads, file, WatchFlags::CLOSE_NOWRITE)?;
    for _ in 0..2 {
        eventually(|| Ok(rustix::io::read(&reads, &mut [0; 4096])?))?;
    }
    Ok(())
}

#[test]
fn a_new_pool_takes_the_spare_for_good_and_the_node_gets_another() -> Result<()> {
    let node = Node::with_config("[vm]\nspares = 1\nidle_seconds = 1")?;
    node.run("first").sh("true")?.success()?;
    let spare = next_spare("")?;
    node.logged(&["spare ready"])?;
    let listed = &json("ls")?["vms"][0];
    assert_eq!(listed["partitions"], 0, "the rehearsal shows: {listed}");

    let mut web = node.run("web").in_pool("web").workload_with_data()?;
    assert_eq!(vms_of("default:web")?, [spare.as_str()]);
    node.logged(&["pod joined", "pool=default:web"])?;
    let second = next_spare(&spare)?;

    // A new supervisor knows which pool has taken its VM. A spare whose supervisor has died can
    // still be taken.
    for dir in host::vm_dirs()
        .iter()
        .filter(|dir| dir.ends_with(&spare) || dir.ends_with(&second))
    {
        host::signal(host::status(dir)?.supervisor_pid, Signal::SIGKILL)?;
    }
    web.ask("verify")?;
    let mut batch = node.run("batch").in_pool("batch").workload()?;
    assert_eq!(vms_of("default:batch")?, [second.as_str()]);
    assert_eq!(vms_of("default:web")?, [spare]);

    // Only the spare that no pool has taken outlasts the idle time.
    assert_eq!((web.finish()?, batch.finish()?), (0, 0));
    let third = next_spare(&second)?;
    eventually(|| {
        let vm = node.vm()?;
        ensure!(vm.pods == 0 && vm.plugged + vm.granted == Size::ZERO);
        Ok(())
    })?;
    assert_eq!(vms_of("+spare")?, [third]);
    squeezy("stop --all")?.success()?;
    node.wait_until_gone()
}

#[test]
fn a_spare_that_no_longer_fits_is_replaced() -> Result<()> {
    let installed = Installed::new()?;
    let config = "[pools.default.vm]\nspares = 1\nidle_seconds = 0\ncpus = 1";
    let node = installed.node(config)?;
    node.run("first").sh("true")?.success()?;
    let spare = next_spare("")?;

    node.set_config("a mistake")?;
    wait_for_two_reads(&node.path("squeezy.toml"))?;
    assert_eq!(vms_of("+spare")?, [spare.as_str()]);
    node.set_config(&config.replace("cpus = 1", "cpus = 2"))?;
    let spare = next_spare(&spare)?;
    installed.reinstall()?;
    let spare = next_spare(&spare)?;

    // A pool with other settings boots its own.
    node.import_image("other")?;
    let _other = node.run("a").namespace("other").workload()?;
    assert_eq!(vms_of("+spare")?, [spare.as_str()]);
    let _own = node.run("b").workload()?;
    assert_eq!(vms_of("default")?, [spare.as_str()]);
    assert_eq!(node.exec("b", "nproc")?.success()?, "2");

    next_spare(&spare)?;
    node.set_config("")?;
    eventually(|| {
        ensure!(vms_of("+spare")?.is_empty());
        Ok(())
    })?;
    assert_eq!(json("ls")?["failed_vms"], serde_json::json!([]));
    Ok(())
}
