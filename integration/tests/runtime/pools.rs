//! Which containers share a VM, and how long it lives.

use anyhow::Result;
use nix::sys::signal::Signal;
use squeezy_integration::{Node, Run};

const BOOT_ID: &str = "/proc/sys/kernel/random/boot_id";

fn boot_id(run: Run) -> Result<String> {
    run.sh(&format!("cat {BOOT_ID}"))?.success()
}

#[test]
fn containers_share_one_vm_which_is_not_the_host() -> Result<()> {
    let node = Node::start()?;
    let first = boot_id(node.run("a"))?;
    assert_eq!(first.len(), 36);
    assert_eq!(boot_id(node.run("b"))?, first);
    assert_ne!(std::fs::read_to_string(BOOT_ID)?.trim(), first);
    assert_eq!(
        node.log().contains("no security boundary"),
        node.vm()?.emulated
    );
    node.wait_until_empty()
}

#[test]
fn concurrent_first_starts_boot_one_vm() -> Result<()> {
    let node = Node::start()?;
    let runs = ["a", "b", "c", "d", "e"].map(|id| node.run(id).command(&["cat", BOOT_ID]));
    let sessions = runs.map(squeezy_integration::Session::start);
    let ids = sessions
        .into_iter()
        .map(|session| session?.line())
        .collect::<Result<Vec<_>>>()?;
    assert!(
        ids.iter().all(|id| id.len() == 36 && *id == ids[0]),
        "{ids:?}"
    );
    assert_eq!(node.vms()?.len(), 1);
    Ok(())
}

#[test]
fn namespaces_and_the_annotation_split_pools() -> Result<()> {
    let node = Node::with_config("vm.max_memory = '1Gi'")?;
    node.import_image("other")?;
    let pool = "io.containerd.squeezy.pool";
    let hostile = "../other,x=y";
    let ids = [
        boot_id(node.run("a"))?,
        boot_id(node.run("a").namespace("other"))?,
        boot_id(
            node.run("a")
                .annotation("io.kubernetes.cri.sandbox-namespace", "other"),
        )?,
        boot_id(node.run("a").annotation(pool, "other"))?,
        boot_id(node.run("a").annotation(pool, hostile))?,
        boot_id(node.run("a").namespace("other").annotation(pool, hostile))?,
    ];
    assert_eq!(
        ids.iter().collect::<std::collections::HashSet<_>>().len(),
        ids.len()
    );
    assert_eq!(boot_id(node.run("b").annotation(pool, hostile))?, ids[4]);
    Ok(())
}

#[test]
fn an_idle_vm_stops_and_the_next_pod_boots_another() -> Result<()> {
    let node = Node::with_config("vm.idle_seconds = 0")?;
    let first = boot_id(node.run("a"))?;
    // Some of these arrive just as the VM before is stopping.
    for id in ["b", "c", "d"] {
        boot_id(node.run(id))?;
    }
    node.wait_until_gone()?;
    assert_ne!(boot_id(node.run("e"))?, first);
    Ok(())
}

#[test]
fn a_changed_config_gets_a_new_vm_while_the_old_one_runs_on() -> Result<()> {
    let node = Node::with_config("vm.cpus = 1")?;
    let mut old = node.run("old").workload_with_data()?;
    node.set_config("vm.cpus = 3")?;
    assert_eq!(node.run("new").sh("nproc")?.success()?, "3");
    old.ask("verify").map(drop)
}

#[test]
fn a_key_that_needs_no_boot_applies_to_the_running_vm() -> Result<()> {
    let node = Node::start()?;
    let mut old = node.run("old").workload_with_data()?;
    let script =
        "echo $(cat /sys/module/mem_partition/parameters/cache_seconds /proc/sys/vm/swappiness)";
    let seen = || node.run("new").sh(script);
    let (vmm, at_first) = (node.vm()?.vmm_pid, seen()?.success()?);
    node.set_config("vm = { cache_seconds = 7, sysctls.vm.swappiness = 3, timeout_seconds = 99 }")?;
    assert_eq!(seen()?.success()?, "7 3");

    // A mistake changes nothing, and is not left for the next supervisor to trip on.
    node.set_config("vm = { cache_seconds = 8, sysctls.vm = { swappiness = 4, no_such = 1 } }")?;
    assert!(seen()?.stderr.contains("vm.no_such"));
    node.kill_supervisor(Signal::SIGKILL)?;
    assert_eq!(node.exec("old", script)?.success()?, "7 3");

    node.set_config("vm.idle_seconds = 0")?;
    assert_eq!(seen()?.success()?, at_first);
    assert_eq!(node.vm()?.vmm_pid, vmm);
    old.ask("verify")?;
    old.finish()?;
    node.wait_until_gone()
}
