//! `squeezy drain`, `stop` and `logs`.

use std::process::Command;

use anyhow::Result;
use nix::sys::signal::Signal;
use squeezy_integration::{Node, Session, eventually, host};

use crate::{failure, json, squeezy, typed};

#[test]
fn a_drained_vm_gets_no_pod_and_stops_when_it_is_empty() -> Result<()> {
    let node = Node::start()?;
    let mut old = node.run("old").workload()?;
    assert!(failure("stop --all", 1)?.contains("still has pods"));
    assert!(
        squeezy("drain default")?
            .success()?
            .ends_with("is draining")
    );
    // The next supervisor must know too.
    host::signal(node.vm()?.supervisor_pid, Signal::SIGKILL)?;
    assert!(eventually(|| node.vm())?.draining);
    let name = json("ls")?["vms"][0]["name"].as_str().unwrap().to_owned();

    node.run("new").sh("true")?.success()?;
    assert!(failure("stop default", 1)?.contains("several VMs"));
    assert_eq!(old.finish()?, 0);
    eventually(|| node.vm())?;
    assert!(failure(&format!("stop {name}"), 1)?.contains("there is no VM"));

    // An empty VM whose supervisor has died.
    node.wait_until_empty()?;
    host::signal(node.vm()?.supervisor_pid, Signal::SIGKILL)?;
    assert_eq!(json("ls")?["vms"][0]["state"], "unreachable");
    assert!(squeezy("stop --all")?.success()?.ends_with("has stopped"));
    node.wait_until_gone()
}

#[test]
fn a_forced_stop_ends_the_pods_and_keeps_the_logs() -> Result<()> {
    let node = Node::with_config("security.privileged_pools = ['default']")?;
    let mut workload = node.run("a").flags(&["--privileged"]).workload()?;
    let name = json("ls")?["vms"][0]["name"].as_str().unwrap().to_owned();
    let mut follow = Command::new("sh");
    follow.args(["-c", &typed("logs --follow --console default")?]);
    let mut follow = Session::start(follow)?;
    node.exec(
        "a",
        r"mknod /k c 1 11; printf '<0>from the \033guest\n' >/k",
    )?
    .success()?;
    while !follow.line()?.ends_with("from the  guest") {}

    squeezy("stop --force default")?.success()?;
    assert!(workload.line()?.contains("it was told to stop"));
    assert_eq!((workload.wait()?, follow.wait()?), (255, 0));
    let logs = squeezy(&format!("logs {name}"))?.success()?;
    assert!(
        logs.contains("console: ") && logs.contains("VM booted"),
        "{logs}"
    );
    assert!(
        squeezy(&format!("ls | grep {name}"))?
            .success()?
            .ends_with("it was told to stop")
    );
    node.wait_until_gone()
}

#[test]
fn a_forced_stop_ends_a_vm_whose_supervisor_hangs() -> Result<()> {
    let node = Node::start()?;
    let mut workload = node.run("a").workload()?;
    host::signal(node.vm()?.supervisor_pid, Signal::SIGSTOP)?;
    assert!(
        squeezy("stop --force default")?
            .success()?
            .ends_with("has stopped")
    );
    assert_eq!(workload.wait()?, 255);
    node.wait_until_gone()
}
