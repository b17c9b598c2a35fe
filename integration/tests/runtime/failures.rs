//! What goes wrong gets an error that names it, and leaves nothing behind.

use anyhow::Result;
use squeezy_integration::{Node, Output, Size};

#[test]
fn a_missing_executable_is_named() -> Result<()> {
    let node = Node::start()?;
    for (program, cause) in [
        ("no-such-program", "not found in $PATH"),
        ("/no/such/program", "no such file or directory"),
        ("/etc", "is a directory"),
    ] {
        let run = node.run("a").limit(Size::mib(64)).flags(&["--rm"]);
        let output = Output::of(&run.command(&[program]), b"")?;
        assert!(
            output.stderr.contains(program) && output.stderr.contains(cause),
            "{output:?}"
        );
        node.wait_until_empty()?;
    }

    let mut workload = node.run("b").workload()?;
    let output = Output::of(&node.exec_command("b", &["no-such-exec"]), b"")?;
    assert!(
        output
            .stderr
            .contains("\"no-such-exec\": executable file not found"),
        "{output:?}"
    );
    assert_eq!(workload.finish()?, 0);
    node.wait_until_empty()
}

#[test]
fn a_vm_that_cannot_boot_says_why() -> Result<()> {
    let node = Node::start()?;
    let not_a_kernel = format!("vm.kernel = {:?}", node.path("containerd.toml"));
    for (config, cause) in [
        (
            "vm.qemu = '/no/such/qemu'",
            "QEMU at /no/such/qemu: No such file",
        ),
        (
            "vm.kernel = '/no/such/vmlinuz'",
            "kernel at /no/such/vmlinuz: No such file",
        ),
        ("vm.qemu = '/bin/false'", "QEMU ended with exit status: 1"),
        (
            "vm.qemu = '/etc/passwd'",
            "start /etc/passwd: Permission denied",
        ),
        (&not_a_kernel, "QEMU ended with exit status: 1"),
        (
            "vm.max_memory = '512m'",
            "squeezy.toml:3: vm.max_memory: \"512m\" is ambiguous",
        ),
    ] {
        node.set_config(config)?;
        let output = node.run("a").sh("true")?;
        assert!(
            output.code != 0 && output.stderr.contains(cause),
            "{config}: {output:?}"
        );
        node.wait_until_gone()?;
    }
    Ok(())
}

#[test]
fn what_a_vm_cannot_give_is_refused() -> Result<()> {
    let node = Node::start()?;
    for (flags, cause) in [
        (
            ["--with-ns", "ipc:/proc/self/ns/ipc"],
            "joining \"/proc/self/ns/ipc\"",
        ),
        (["--device", "/dev/null"], "linux.devices"),
        (
            ["--mount", "type=bind,src=/no/such/dir,dst=/d,options=rbind"],
            "/no/such/dir",
        ),
        (
            ["--mount", "type=bind,src=/dev/zero,dst=/z,options=rbind"],
            "not pipes or devices",
        ),
    ] {
        let output = node.run("a").flags(&flags).sh("true")?;
        assert!(output.stderr.contains(cause), "{output:?}");
    }
    assert!(
        node.run("a")
            .flags(&["--net-host"])
            .sh("true")?
            .stderr
            .contains("hostNetwork")
    );
    node.wait_until_empty()
}
