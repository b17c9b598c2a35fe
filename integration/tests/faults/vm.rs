//! The VM fails as a whole, or in part.

use std::fs;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use squeezy_cgroup::{Driver, VmCgroup};
use squeezy_integration::cri::Cri;
use squeezy_integration::{Node, Size, eventually, host, on_host, vmm};

use crate::PRIVILEGED;

/// Causes a fault in a VM with two containers. Both must end with this cause, the VM must leave only
/// its logs, and the pool's next container must get a new VM.
fn is_failed_with(cause: &str, fault: impl FnOnce(&Node) -> Result<()>) -> Result<()> {
    let node = Node::with_config(PRIVILEGED)?;
    let mut running = [node.run("a").workload()?, node.run("b").workload()?];
    let name = host::vm_dirs()[0]
        .file_name()
        .context("no name")?
        .to_owned();
    fault(&node)?;
    for container in &mut running {
        let said = container.line()?;
        assert!(
            said.contains("lost the VM") && said.contains(cause),
            "{said}"
        );
        assert!(!said.contains("overlayfs"), "console noise: {said}");
        assert_eq!(container.wait()?, 255);
    }
    let record = std::path::Path::new("/run/squeezy/failures").join(name);
    assert!(fs::read_to_string(record.join("cause"))?.contains(cause));
    assert!(record.join("console.log").exists());
    assert!(fs::read_to_string(record.join("supervisor.log"))?.contains("VM failed"));
    node.wait_until_gone()?;
    node.set_config(PRIVILEGED)?;
    node.run("next").sh("true")?.success().map(drop)
}

/// Has the VM count as hung after this many seconds, from its next pod on. A test does this just
/// before its fault, so that a VM that is merely short of CPU does not fail during the set-up.
fn shorten_timeout(node: &Node, seconds: u32) -> Result<()> {
    node.set_config(&format!("{PRIVILEGED}\nvm.timeout_seconds = {seconds}"))
}

#[test]
fn the_vmm_dies() -> Result<()> {
    let cause = format!("{} ended with signal: 9", vmm::kind().name());
    is_failed_with(&cause, |node| {
        host::signal(node.vm()?.vmm_pid, Signal::SIGKILL)
    })
}

#[test]
fn the_vmm_dies_with_its_supervisor() -> Result<()> {
    is_failed_with(&format!("{} ended", vmm::kind().name()), |node| {
        let vm = node.vm()?;
        host::signal(vm.supervisor_pid, Signal::SIGSTOP)?;
        host::signal(vm.vmm_pid, Signal::SIGKILL)?;
        host::signal(vm.supervisor_pid, Signal::SIGKILL)
    })
}

#[test]
fn a_file_server_dies() -> Result<()> {
    is_failed_with("the file server ended", |_| {
        let mut processes = host::squeezy_processes().into_iter();
        let server = processes.rfind(|(_, command)| command.contains("--shared-dir"));
        host::signal(server.context("no file server")?.0, Signal::SIGKILL)
    })
}

const PANIC: &str = "Kernel panic - not syncing: Out of memory";

fn panic_after(node: &Node, script: &str) -> Result<()> {
    let script = format!("{script}; echo 2 >/proc/sys/vm/panic_on_oom; workload 'touch 64'");
    let run = node.run("c").flags(&["--privileged"]);
    run.limit(Size::mib(16)).sh(&script).map(drop)
}

#[test]
fn the_guest_panics() -> Result<()> {
    is_failed_with(PANIC, |node| panic_after(node, "true"))?;
    let cause = on_host("cat /run/squeezy/failures/*/cause")?;
    assert!(!cause.contains("did not answer"), "it hung: {cause}");
    Ok(())
}

#[test]
fn a_panic_that_ends_in_a_hang_is_still_the_cause() -> Result<()> {
    let never_reset = "echo 0 >/proc/sys/kernel/panic";
    is_failed_with(PANIC, |node| {
        shorten_timeout(node, 30)?;
        panic_after(node, never_reset)
    })
}

#[test]
fn the_guest_hangs() -> Result<()> {
    is_failed_with("the agent did not answer in 8s", |node| {
        let vmm = node.vm()?.vmm_pid;
        shorten_timeout(node, 8)?;
        node.run("c").sh("true")?;
        host::signal(vmm, Signal::SIGSTOP)
    })
}

#[test]
fn the_host_has_no_memory_for_it() -> Result<()> {
    is_failed_with(
        "the host's memory, or the VM's cgroup there, was full",
        |node| {
            let name = host::vm_dirs()[0]
                .file_name()
                .context("no name")?
                .to_string_lossy()
                .into_owned();
            let cgroup = VmCgroup::new(&name, None, Driver::Cgroupfs);
            let mut grows = node.run("c").workload()?;
            cgroup.set_limit(cgroup.memory()?.pinned() + Size::mib(64))?;
            grows.ask("touch 256").unwrap_err();
            grows.wait().map(drop)
        },
    )
}

#[test]
fn its_pods_can_be_deleted() -> Result<()> {
    let cri = Cri::start()?;
    let pod = cri.pod("pod").run()?;
    let app = pod.container("app", "exec sleep 999").start()?;
    host::signal(cri.node.vm()?.vmm_pid, Signal::SIGKILL)?;
    assert_eq!(app.wait()?.exit_code, 255);
    app.wait_for_log(&format!("{} ended", vmm::kind().name()))?;
    pod.remove()?;
    cri.node.wait_until_gone()
}

#[test]
fn a_stalled_plug_or_unplug_is_named_and_the_rest_goes_on() -> Result<()> {
    let node = Node::with_config(PRIVILEGED)?;
    let mut neighbour = node.run("neighbour").workload_with_data()?;
    let mut leaves = node.run("leaves").kept_workload()?;
    leaves.ask("touch 32")?;
    // With bus mastering off, QEMU serves no request of the device.
    let stall = "cd /sys/bus/virtio/drivers/virtio_mem/virtio*; cd -P ..
                 printf '\\3' | dd of=config bs=1 seek=4 conv=notrunc";
    node.run("stall")
        .flags(&["--privileged"])
        .sh(stall)?
        .success()?;

    node.kill("leaves")?;
    assert_eq!(node.tasks()?.wait("leaves")?, 137);
    eventually(|| {
        ensure!(node.log().contains("has stalled"));
        Ok(())
    })?;
    node.remove("leaves")?;
    let refused = node.run("new").sh("true")?;
    assert!(
        refused.stderr.contains("no memory was plugged"),
        "{refused:?}"
    );
    neighbour.ask("verify")?;
    assert_eq!(node.vm()?.containers.len(), 1);
    Ok(())
}
