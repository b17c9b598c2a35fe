//! A file in the VM's directory is damaged, and then the supervisor dies.

use std::fs;

use anyhow::Result;
use nix::sys::signal::Signal;
use squeezy_integration::host::{self, PodNetwork};
use squeezy_integration::{Node, eventually, on_host};

#[test]
fn one_damaged_file_costs_nothing() -> Result<()> {
    let (node, network) = (Node::start()?, PodNetwork::new(1)?);
    let mut workload = node.run("a").flags(&network.flags()).workload_with_data()?;
    let pod = format!("pod-{}.json", node.container("a")?.pod);
    for file in [&pod, "ledger.json", "processes.json", "vm.json"] {
        // It is stopped first, or it might save the record again.
        let vm = node.vm()?;
        host::signal(vm.supervisor_pid, Signal::SIGSTOP)?;
        let threads = format!("ps -L -o state= -p {}", vm.supervisor_pid);
        eventually(|| on_host(&format!("! {threads} | grep -v T")))?;
        fs::write(host::vm_dirs()[0].join(file), "{")?;
        host::signal(vm.supervisor_pid, Signal::SIGKILL)?;
        node.wait_for_successor(&vm)?;
        node.logged(&["damaged file restored", file])?;
        workload.ask("verify")?;
        node.exec("a", "ping -c 1 10.79.1.1")?.success()?;
    }
    fs::remove_file(host::vm_dirs()[0].join("launched"))?;
    node.kill_supervisor(Signal::SIGKILL)?;
    node.run("new").sh("true")?.success()?;
    assert_eq!(workload.finish()?, 0);
    node.wait_until_empty()
}

#[test]
fn a_pods_record_that_is_lost_with_its_copy_costs_only_that_pod() -> Result<()> {
    let (node, network) = (Node::start()?, PodNetwork::new(1)?);
    let mut neighbour = node.run("neighbour").workload_with_data()?;
    let mut victim = node.run("victim").flags(&network.flags()).workload()?;
    let pod = node.container("victim")?.pod;
    for file in [format!("pod-{pod}.json"), format!("pod-{pod}.json.copy")] {
        fs::write(host::vm_dirs()[0].join(file), "")?;
    }
    node.kill_supervisor(Signal::SIGKILL)?;

    assert_ne!(victim.wait()?, 0);
    eventually(|| {
        node.logged(&[
            "record is damaged",
            "pod=victim",
            &format!("pod-{pod}.json"),
        ])
    })?;
    neighbour.ask("verify")?;
    assert_eq!(neighbour.finish()?, 0);
    node.wait_until_empty()
}

#[test]
fn a_vm_that_loses_its_identity_fails_and_its_pool_gets_another() -> Result<()> {
    let node = Node::start()?;
    let mut workload = node.run("a").workload()?;
    let supervisor = node.vm()?.supervisor_pid;
    for file in ["vm.json", "vm.json.copy"] {
        fs::write(host::vm_dirs()[0].join(file), "")?;
    }
    host::signal(supervisor, Signal::SIGKILL)?;
    let said = workload.line()?;
    assert!(
        said.contains("lost the VM") && said.contains("vm.json"),
        "{said}"
    );
    assert_eq!(workload.wait()?, 255);
    node.wait_until_gone()?;
    node.run("next").sh("true")?.success().map(drop)
}
