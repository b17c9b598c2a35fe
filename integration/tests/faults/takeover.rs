//! A new supervisor meets errors that say nothing about its VM.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;
use squeezy_integration::host::{self, PodNetwork};
use squeezy_integration::{Node, built, eventually};
use squeezy_state::{SOCKET, VmDir, set_supervisor_program};

/// System calls, and about how often a takeover makes each on one thread.
const CALLS: [(&str, u32); 10] = [
    ("openat", 45),
    ("statx", 30),
    ("getdents64", 6),
    ("readlink", 3),
    ("socket", 3),
    ("connect", 2),
    ("pidfd_open", 4),
    ("setns", 1),
    ("bpf", 5),
    ("open_tree", 2),
];

fn supervisor() -> Option<i32> {
    let mut all = host::squeezy_processes().into_iter();
    Some(all.find(|(_, command)| command.contains(" supervisor"))?.0)
}

fn end_supervisor(dir: &VmDir) -> Result<()> {
    eventually(|| {
        let _ = supervisor().map(|pid| host::signal(pid, Signal::SIGKILL));
        ensure!(UnixStream::connect(dir.file(SOCKET)).is_err());
        Ok(())
    })
}

#[test]
fn no_call_that_lacks_memory_costs_the_vm_a_pod_or_its_network() -> Result<()> {
    let (node, network) = (Node::start()?, PodNetwork::new(1)?);
    let mut workload = node.run("a").flags(&network.flags()).workload_with_data()?;
    let (vmm, dir) = (node.vm()?.vmm_pid, VmDir::at(host::vm_dirs().remove(0)));
    // While the shim is stopped, only this test starts supervisors.
    let (shim, wrapper) = (node.tasks()?.shim("a")?, node.path("wrapper"));
    host::signal(shim, Signal::SIGSTOP)?;
    set_supervisor_program(wrapper.clone());
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_all().build()?;
    let (program, trace) = (
        built("dist/bin/containerd-shim-squeezy-v2")?,
        node.path("trace"),
    );

    for (call, count) in CALLS {
        for nth in 1..=count {
            end_supervisor(&dir)?;
            let fault = format!("--trace={call} --inject={call}:error=ENOMEM:when={nth}");
            let script =
                format!("#!/bin/sh\nexec strace -D -f -o {trace:?} {fault} {program:?} $1");
            fs::write(&wrapper, script)?;
            fs::set_permissions(&wrapper, fs::Permissions::from_mode(0o755))?;
            runtime.block_on(dir.revive())?;
            // This returns when the supervisor has taken over, or has given up.
            let status = host::status(dir.path());
            let said = format!("{call} {nth}: {status:?}");
            assert!(fs::exists(format!("/proc/{vmm}"))?, "{said}");
            assert!(
                !status.is_ok_and(|vm| vm.draining || vm.pods != 1),
                "{said}"
            );
            assert!(
                nth > 1 || fs::read_to_string(&trace)?.contains("INJECTED"),
                "{said}"
            );
        }
    }

    end_supervisor(&dir)?;
    host::signal(shim, Signal::SIGCONT)?;
    workload.ask("verify")?;
    node.exec("a", "ping -c 1 10.79.1.1")?.success()?;
    assert_eq!((node.vm()?.vmm_pid, workload.finish()?), (vmm, 0));
    node.wait_until_empty()
}

#[test]
fn a_vm_that_cannot_be_taken_over_says_why_and_can_be_stopped() -> Result<()> {
    let node = Node::start()?;
    let mut workload = node.run("a").workload()?;
    let (supervisor, dir) = (node.vm()?.supervisor_pid, host::vm_dirs().remove(0));
    fs::remove_file(dir.join("vmm.sock"))?;
    host::signal(supervisor, Signal::SIGKILL)?;
    eventually(|| {
        let said = host::status(&dir).unwrap_err().to_string();
        ensure!(said.contains("take over the VM: connect to QEMU"), "{said}");
        Ok(())
    })?;

    let squeezy = built("dist/bin/squeezy")?;
    squeezy_integration::on_host(&format!("{squeezy:?} stop --all --force"))?;
    assert_eq!(workload.wait()?, 255);
    node.wait_until_gone()
}
