//! The guest's kernel is hardened, and what goes wrong in it is seen.

use anyhow::{Result, ensure};
use squeezy_integration::{Node, built, eventually, logs, on_host};

use crate::sysctls::Pretend;

fn squeezy(arguments: &str) -> Result<String> {
    on_host(&format!("{:?} {arguments}", built("dist/bin/squeezy")?))
}

#[test]
fn mitigations_and_protections_are_on() -> Result<()> {
    let node = Node::start()?;
    node.run("a").detach(&[])?;
    let read = |script: &str| node.exec("a", script)?.success();
    let spectre = read("cat /sys/devices/system/cpu/vulnerabilities/spectre_v2")?;
    assert!(spectre.starts_with("Mitigation: "), "{spectre}");
    let sysctls = "fs.protected_symlinks fs.protected_hardlinks fs.protected_fifos \
                   fs.protected_regular kernel.kptr_restrict kernel.dmesg_restrict \
                   kernel.panic_on_oops kernel.perf_event_paranoid kernel.unprivileged_bpf_disabled";
    let values = read(&format!("echo $(sysctl -n {sysctls})"))?;
    assert_eq!(values, "1 1 1 2 2 1 1 3 2");
    assert_ne!(read("sysctl -n kernel.yama.ptrace_scope")?, "0");
    assert_eq!(read("sysctl -n kernel.tainted")?, "0");

    // The agent logs each sysctl that it cannot set. Give it one last that the kernel refuses: once
    // that line has arrived, so have all those of the boot.
    let _refused = Pretend::new(&node, "vm.overcommit_memory", "9")?;
    node.run("b").sh("true")?.success()?;
    let is_the_last = |line: &str| line.contains("name=vm.overcommit_memory value=9");
    let console = eventually(|| {
        let console = logs::console("default")?;
        ensure!(console.lines().any(is_the_last), "{console}");
        Ok(console)
    })?;
    let failures = console.lines().filter(|l| l.contains("sysctl not set"));
    assert_eq!(
        Vec::from_iter(failures.map(is_the_last)),
        [true],
        "{console}"
    );
    Ok(())
}

#[test]
fn the_kernel_has_vsock_and_a_container_does_not() -> Result<()> {
    let node = Node::start()?;
    let mut workload = node.run("a").workload()?;
    node.exec("a", "grep -q AF_VSOCK /proc/net/protocols")?
        .success()?;
    assert_eq!(workload.ask("call socket 40 1 0")?, "EAFNOSUPPORT");
    Ok(())
}

#[test]
fn the_kernel_is_at_a_random_address() -> Result<()> {
    let node = Node::with_config(
        "security.privileged_pools = ['default']\nvm.sysctls.kernel.kptr_restrict = 1",
    )?;
    let address = |pool: &str| {
        let run = node.run(pool).flags(&["--privileged"]);
        let run = run.annotation("io.containerd.squeezy.pool", pool);
        run.sh("grep -m1 ' _stext$' /proc/kallsyms")?.success()
    };
    // It has about 480 places, so two boots now and then pick the same one.
    let first = address("a")?;
    assert!(address("b")? != first || address("c")? != first, "{first}");
    Ok(())
}

#[test]
fn a_warning_reaches_the_logs_whole_and_fails_its_test() -> Result<()> {
    // The kernel warns of a value that is too low, and goes on.
    let node = Node::with_kernel_arguments("rcutree.rcu_fanout_leaf=1", "")?;
    node.run("a").sh("true")?.success()?;
    let logs = squeezy("logs default")?;
    for part in [
        "cut here",
        "WARNING: CPU",
        "RIP: ",
        "Call Trace:",
        "start_kernel",
        "end trace",
    ] {
        assert!(logs.contains(part), "{part}: {logs}");
    }
    let metrics = squeezy("metrics | grep ^squeezy_kernel_warnings_total")?;
    assert_ne!(metrics, "squeezy_kernel_warnings_total 0");
    let end_of_test = std::panic::AssertUnwindSafe(|| drop(node));
    let panic = std::panic::catch_unwind(end_of_test).unwrap_err();
    let said = panic.downcast_ref::<String>().unwrap();
    assert!(
        said.lines().next().unwrap().contains("WARNING: CPU"),
        "{said}"
    );
    Ok(())
}

#[test]
fn an_oops_ends_the_vm_and_reaches_the_logs_whole() -> Result<()> {
    // With its caches never made, asynchronous I/O follows a null pointer.
    let node = Node::with_kernel_arguments("initcall_blacklist=aio_setup", "")?;
    let name = {
        let mut workload = node.run("a").workload()?;
        let name = squeezy("ls | awk 'NR == 2 { print $1 }'")?;
        let said = workload
            .ask("call io_setup 1 zeros")
            .unwrap_err()
            .to_string();
        assert!(
            said.contains("Oops") && said.contains("Kernel panic"),
            "{said}"
        );
        assert_eq!(workload.wait()?, 255);
        name
    };
    node.wait_until_gone()?;
    let logs = squeezy(&format!("logs {name}"))?;
    for part in [
        "BUG: kernel NULL",
        "Call Trace:",
        "sys_io_setup",
        "end trace",
        "Kernel panic",
    ] {
        assert!(logs.contains(part), "{part}: {logs}");
    }
    eventually(|| {
        ensure!(node.take_kernel_warnings()? > 0);
        Ok(())
    })
}

#[test]
fn a_kernel_with_no_fence_runs_no_container() -> Result<()> {
    let node = Node::with_kernel_arguments("lsm=landlock", "")?;
    let said = node.run("plain").sh("true")?.stderr;
    assert!(said.contains("confine the container with Fence"), "{said}");
    Ok(())
}
