//! A file in the VM's directory is damaged, and then the supervisor dies.

use std::fs;

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;
use squeezy_integration::host::{self, PodNetwork};
use squeezy_integration::{Node, eventually, on_host};

#[test]
fn a_pods_record_that_is_damaged_or_missing_costs_only_that_pod() -> Result<()> {
    let (node, network, other) = (Node::start()?, PodNetwork::new(1)?, PodNetwork::new(2)?);
    let neighbour = node.run("neighbour").flags(&other.flags());
    let neighbour = neighbour.flags(&node.volume("shared", "rw")?);
    let mut neighbour = neighbour.workload_with_data()?;
    let exports = host::exports();
    for (id, damage) in [("damaged", "echo { >"), ("missing", "rm")] {
        let victim = node.run(id).flags(&network.flags());
        let victim = victim.flags(&node.volume("shared", "rw")?);
        let mut victim = victim.flags(&node.volume(id, "rw")?).workload()?;
        let record = format!("pod-{}.json", node.container(id)?.pod);
        on_host(&format!("{damage} {:?}", host::vm_dirs()[0].join(&record)))?;
        node.kill_supervisor(Signal::SIGKILL)?;

        assert_ne!(victim.wait()?, 0);
        node.logged(&["record is damaged", &record])?;
        eventually(|| {
            let (vm, mut left) = (node.vm()?, host::exports());
            left.retain(|export| !exports.contains(export));
            ensure!(vm.pods == 1 && left.is_empty(), "{vm:?} {left:?}");
            Ok(())
        })?;
        neighbour.ask("verify")?;
        let script = format!("touch /shared/{id} && ping -c 1 10.79.2.1");
        node.exec("neighbour", &script)?.success()?;
    }
    assert_eq!(neighbour.finish()?, 0);
    node.wait_until_empty()
}

/// The guest caches an export's name, and a shim may repeat a removal by a container's number.
#[test]
fn a_new_supervisor_uses_no_number_or_export_name_again() -> Result<()> {
    let node = Node::start()?;
    let (mut seen, mut vmm) = (Vec::new(), None);
    for id in ["first", "second", "third"] {
        let volume = node.volume(id, "rw")?;
        fs::write(node.path(id).join("name"), id)?;
        node.run(id).flags(&volume).detach(&[])?;
        assert_eq!(node.exec(id, &format!("cat /{id}/name"))?.success()?, id);
        let name = |export: &String| {
            export
                .split(' ')
                .nth(1)
                .map(|name| format!("export {name}"))
        };
        let mut names = Vec::from_iter(host::exports().iter().filter_map(name));
        names.push(format!("pod {}", node.container(id)?.pod));
        assert!(
            names.len() > 2 && !names.iter().any(|name| seen.contains(name)),
            "{names:?}"
        );
        seen.extend(names);
        let pid = node.vm()?.vmm_pid;
        assert_eq!(*vmm.get_or_insert(pid), pid);
        node.remove(id)?;
        node.wait_until_empty()?;
        // The next pod starts another.
        host::signal(node.vm()?.supervisor_pid, Signal::SIGKILL)?;
    }
    node.run("last").sh("true")?.success().map(drop)
}

#[test]
fn a_vm_that_loses_its_identity_fails_and_its_pool_gets_another() -> Result<()> {
    let node = Node::start()?;
    let mut workload = node.run("a").workload()?;
    let supervisor = node.vm()?.supervisor_pid;
    fs::write(host::vm_dirs()[0].join("vm.json"), "")?;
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
