//! What stands in the way of Cloud Hypervisor. `make test-host` runs the real program.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use anyhow::{Context, Result};
use squeezy_integration::{Node, on_host};

use crate::json;

const CHOSEN: &str = "pools.default.vm.vmm = 'cloud-hypervisor'";

/// A config that names a program which gives this as its version, and does nothing else.
fn with_version(node: &Node, version: &str) -> Result<String> {
    let program = node.path(&version.replace(' ', "-"));
    fs::write(&program, format!("#!/bin/sh\necho {version}"))?;
    fs::set_permissions(&program, fs::Permissions::from_mode(0o755))?;
    Ok(format!("vm.cloud_hypervisor = {program:?}"))
}

/// Makes the sandbox a host with neither the program nor KVM.
pub fn bare_node() -> Result<Node> {
    on_host(
        r#"sed -E 's/ (vmx|svm)\b//' /proc/cpuinfo >/run/cpuinfo; mount --bind /run/cpuinfo /proc/cpuinfo
           while own=$(hash -r; command -v cloud-hypervisor); do mount --bind /dev/null "$own"; done"#,
    )?;
    Node::start()
}

#[test]
fn a_pod_is_told_what_is_missing() -> Result<()> {
    let node = bare_node()?;
    let [old, other, good] = [
        "cloud-hypervisor v52.0",
        "other 1",
        "cloud-hypervisor v53.0",
    ];
    for (setting, cause) in [
        ("", "cloud-hypervisor is not on PATH: put"),
        (
            "vm.cloud_hypervisor = '/no/such'",
            "Cloud Hypervisor at /no/such: No such file",
        ),
        (
            &with_version(&node, old)?,
            "too old, at cloud-hypervisor v52.0: put cloud-hypervisor 53",
        ),
        (&with_version(&node, other)?, "is not Cloud Hypervisor"),
        (
            &with_version(&node, good)?,
            "Cloud Hypervisor needs KVM, but the CPU has neither",
        ),
        ("vm.accelerator = 'emulation'", "is emulation, which only"),
    ] {
        node.set_config(&format!("{CHOSEN}\n{setting}"))?;
        let output = node.run("a").sh("true")?;
        assert!(
            output.code != 0 && output.stderr.contains(cause),
            "{setting}: {output:?}"
        );
        node.wait_until_gone()?;
    }
    Ok(())
}

#[test]
fn check_covers_a_pools_program_kvm_and_huge_pages() -> Result<()> {
    let node = bare_node()?;
    let old = with_version(&node, "cloud-hypervisor v52.0")?;
    node.set_config(&format!("{CHOSEN}\n{old}"))?;
    let setting = "/sys/kernel/mm/transparent_hugepage/shmem_enabled";
    on_host(&format!(
        "echo 'advise [never] deny' >/run/setting; mount --bind /run/setting {setting}"
    ))?;
    let report = json(&crate::check::command(&node))?;
    for (name, verdict, words) in [
        ("KVM", "failed", "cannot emulate"),
        ("QEMU", "ok", "version"),
        ("Cloud Hypervisor", "failed", "too old"),
        ("huge memfd", "warning", &format!("advise to {setting}")),
    ] {
        let mut checks = report["checks"].as_array().into_iter().flatten();
        let check = checks.find(|check| check["name"] == name).context(name)?;
        assert!(
            check["verdict"] == verdict && check.to_string().contains(words),
            "{check}"
        );
    }
    Ok(())
}
