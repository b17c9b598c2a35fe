//! `make demo`: three containers share a VM, and each one's memory goes back as it exits.
//! Then three replicas share one heap.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use squeezy_integration::{Node, SNAPSHOT, Size};

/// Each container's name and limit in MiB. It touches three quarters of that.
const CONTAINERS: [(&str, u64); 3] = [("small", 256), ("medium", 512), ("large", 1024)];
const MIB_PER_MARK: u64 = 40;

fn show(node: &Node, event: &str, note: &str) -> Result<()> {
    let vm = node.vm()?;
    let mib = (vm.partitions_resident + vm.boot_resident).bytes() >> 20;
    let bar = "#".repeat(usize::try_from(mib.div_ceil(MIB_PER_MARK))?);
    println!("{event:<42}{mib:>5} MiB  {bar}{note}");
    Ok(())
}

fn main() -> Result<()> {
    println!("\nStarting a private containerd. The first container boots the VM.");
    let node = Node::start()?;
    node.run("first").sh("true")?.success()?;
    if node.vm()?.emulated {
        println!("There is no KVM here, so the VM is emulated and slow.");
    }
    println!("\n{:<42}the host's real memory behind the VM", "");
    show(&node, "the VM is empty", "")?;

    let mut workloads = Vec::new();
    for (name, limit) in CONTAINERS {
        let mut workload = node.run(name).limit(Size::mib(limit)).kept_workload()?;
        let touched = limit * 3 / 4;
        workload.ask(&format!("touch {touched}"))?;
        workloads.push(workload);
        show(
            &node,
            &format!("{name} (limit {}) touches {touched} MiB", Size::mib(limit)),
            "",
        )?;
    }
    for (name, _) in [CONTAINERS[1], CONTAINERS[2], CONTAINERS[0]] {
        node.kill(name)?;
        let nanos = node
            .unplugged(name)?
            .unplug_nanos
            .context("no unplug was timed")?;
        let note = format!("  unplugged in {:.1?}", Duration::from_nanos(nanos));
        show(&node, &format!("{name} exits"), &note)?;
    }
    replicas(&node)
}

/// One server starts cold, and three more are restored from its snapshot.
fn replicas(node: &Node) -> Result<()> {
    node.set_config(&node.snapshots_config())?;
    let start = |name: &str| {
        let run = node.run(name).annotation(SNAPSHOT, name);
        run.detach(&["workload", "touch 200", "serve 80"])
    };
    println!();
    start("server")?;
    node.wait_for_snapshots(1)?;
    node.remove("server")?;
    for number in 1..=3 {
        start(&format!("replica{number}"))?;
        ensure!(
            node.snapshots()?[0]["uses"] == number,
            "it was not restored"
        );
        show(
            node,
            &format!("replica {number} has a heap of 200 MiB"),
            "  restored from a snapshot",
        )?;
    }
    Ok(())
}
