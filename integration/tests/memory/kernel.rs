//! The guest kernel's own memory.

use anyhow::{Result, ensure};
use squeezy_integration::{Node, Output, Size, eventually};

use crate::{KILLED, wait_until_back};

const MANY_FILES: [&str; 2] = ["--cap-add", "CAP_SYS_RESOURCE"];

#[test]
fn it_grows_within_a_pods_limit_and_goes_back() -> Result<()> {
    let node = Node::with_config("vm.max_memory = '2Gi'")?;
    let mut neighbour = node
        .run("neighbour")
        .limit(Size::mib(32))
        .workload_with_data()?;
    let before = node.host_memory()?;
    let hoarder = node.run("hoarder").limit(Size::mib(1024));
    let mut hoarder = hoarder.flags(&MANY_FILES).workload()?;
    hoarder.ask("socket-pairs 800")?;
    hoarder.ask("empty-files /dev/shm 100000")?;
    assert!(node.container("hoarder")?.charged > Size::mib(400));
    assert!(node.vm()?.kinds.kernel > Size::mib(400));
    neighbour.ask("touch 16")?;

    assert_eq!(hoarder.finish()?, 0);
    neighbour.ask("free")?;
    wait_until_back(&node, before, Size::mib(32))?;
    neighbour.ask("verify").map(drop)
}

#[test]
fn a_pod_that_takes_too_much_is_killed_alone() -> Result<()> {
    let node = Node::with_config("vm.max_memory = '512Mi'")?;
    let mut neighbour = node.run("neighbour").limit(Size::mib(64)).workload()?;
    neighbour.ask("touch 48")?;
    for (limit, command) in [
        (32, "empty-files /dev/shm 1000000"),
        (128, "socket-pairs 500"),
        (0, "socket-pairs 5000"),
    ] {
        let run = node.run("hoarder").limit(Size::mib(limit));
        let run = run.flags(&MANY_FILES);
        let output = run.sh(&format!("exec workload '{command}'"))?;
        assert_eq!(output.code, KILLED, "{command}: {output:?}");
        assert_eq!(output.stderr.contains("the VM is full"), limit == 0);
        neighbour.ask("verify")?;
    }
    node.run("next").sh("true")?.success().map(drop)
}

#[test]
fn unread_data_in_one_pod_puts_no_pressure_on_anothers_tcp() -> Result<()> {
    let node = Node::with_config("vm.max_memory = '1Gi'")?;
    let mut hoarder = node.run("hoarder").limit(Size::mib(256)).workload()?;
    hoarder.ask("queue 96")?;
    let pressure = "awk '$1 == \"TCP\" { print $5 }' /proc/net/protocols";
    assert_eq!(node.run("neighbour").sh(pressure)?.success()?, "no");
    assert!(node.container("hoarder")?.charged > Size::mib(96));
    Ok(())
}

#[test]
fn a_packet_that_has_been_read_holds_no_block_back() -> Result<()> {
    let node = Node::with_config("vm.cpus = 2")?;
    let mut server = node.run("server").workload()?;
    server.ask("write /tmp/page 1")?;
    server.ask("send-across-cpus /tmp/page")?;
    assert_eq!(server.finish()?, 0);
    node.wait_until_empty()
}

#[test]
fn an_empty_vm_is_small_whatever_it_may_grow_to() -> Result<()> {
    let boots_small = |max: &str| {
        let node = Node::with_config(&format!("vm.max_memory = '{max}'\nvm.cpus = 2")).unwrap();
        node.run("first")
            .sh("true")
            .and_then(Output::success)
            .unwrap();
        eventually(|| {
            let memory = node.host_memory()?;
            ensure!(memory <= Size::mib(64), "{memory} with {max}");
            println!("{memory} with {max}");
            Ok(())
        })
    };
    // The size varies by several MiB from boot to boot. A table that is too large shows in every boot.
    for max in ["1Gi", "1Ti"] {
        let again = |_| boots_small(max);
        boots_small(max).or_else(again).or_else(again)?;
    }
    Ok(())
}

#[test]
fn an_idle_container_has_one_block_however_many_cpus_it_has_run_on() -> Result<()> {
    let node = Node::with_config("vm.cpus = 16")?;
    let mut workload = node.run("a").limit(Size::mib(64)).workload()?;
    node.exec(
        "a",
        "for cpu in $(seq 0 15); do taskset -c $cpu sh -c :; done",
    )?
    .success()?;
    workload.ask("ping")?;
    eventually(|| {
        let plugged = node.container("a")?.plugged;
        ensure!(plugged == Size::BLOCK, "{plugged}");
        Ok(())
    })
}
