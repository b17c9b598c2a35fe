//! `squeezy check`.

use anyhow::Result;
use serde_json::Value;
use squeezy_integration::cri::Cri;
use squeezy_integration::{Containerd, Node, on_host};

use crate::views::value;
use crate::{failure, json, squeezy};

pub fn command(node: &Node) -> String {
    let (address, config) = (node.path("containerd.sock"), node.path("squeezy.toml"));
    format!("check --address {address:?} --config {config:?}")
}

fn with_verdict<'a>(report: &'a Value, verdict: &str) -> Vec<&'a str> {
    let checks = report["checks"].as_array().unwrap().iter();
    let checks = checks.filter(|check| check["verdict"] == verdict && check["name"] != "KVM");
    checks
        .inspect(|check| assert_eq!(check["fix"].is_string(), verdict != "ok"))
        .map(|check| check["name"].as_str().unwrap())
        .collect()
}

#[test]
fn a_disk_that_is_too_full_for_sleep_is_a_warning() -> Result<()> {
    let node = Node::with_sleep(5, "")?;
    assert!(with_verdict(&json(&command(&node))?, "ok").contains(&"sleep disk"));
    let filler = node.path("sleep/filler");
    on_host(&format!("fallocate --length 1700M {filler:?}"))?;
    assert!(with_verdict(&json(&command(&node))?, "warning").contains(&"sleep disk"));
    Ok(())
}

#[test]
fn a_good_host_passes_with_a_boot_that_leaves_nothing() -> Result<()> {
    let cri = Cri::start()?;
    let report = json(&command(&cri.node))?;
    let passed = with_verdict(&report, "ok").join(", ");
    let all = "config, QEMU, files, huge tmpfs, cgroups, network, containerd, Kubernetes, snapshots, boot";
    assert_eq!(
        (passed.as_str(), &report["ok"]),
        (all, &Value::Bool(true)),
        "{report}"
    );
    cri.node.wait_until_gone()
}

#[test]
fn each_failure_has_its_fix() -> Result<()> {
    let containerd = Containerd {
        prefix: Some("/nowhere".into()),
        ..Containerd::default()
    };
    let config = "vm = { qemu = '/bin/true', kernel = '/no/kernel', cgroup_driver = 'systemd' }";
    let node = Node::new(containerd, config)?;
    let report = json(&command(&node))?;
    assert_eq!(
        with_verdict(&report, "failed"),
        ["QEMU", "files", "cgroups", "containerd", "boot"]
    );
    assert_eq!(with_verdict(&report, "warning"), ["Kubernetes"]);

    node.set_config("vm.kernel = '/etc/passwd'")?;
    let output = squeezy(&command(&node))?;
    assert!(
        output.stdout.contains("QEMU ended with exit status: 1"),
        "{output:?}"
    );
    node.set_config("pools.a.vm = { sleep_after_seconds = 5, sleep_directory = '/nowhere' }")?;
    assert!(failure(&command(&node), 1)?.contains("these checks failed: sleep disk"));
    node.set_config("cpus = 1")?;
    assert!(failure(&command(&node), 1)?.contains("these checks failed: config"));
    Ok(())
}

#[test]
fn it_covers_each_pools_settings_with_one_boot_for_those_that_can_share_it() -> Result<()> {
    let node = Node::with_config(
        "vm.sysctls.vm.swappiness = 1
         pools.same.vm.idle_seconds = 1
         pools.misspelt.vm.sysctls.vm.max_map_cuont = 1
         pools.tuned.vm.sysctls.vm.max_map_count = 99999
         pools.unbootable.vm.kernel = '/etc/passwd'",
    )?;
    let report = json(&command(&node))?;
    let checks = report["checks"].as_array().into_iter().flatten();
    let booted = checks.filter(|check| check["name"] == "sysctls" || check["name"] == "boot");
    let expected = [
        ("ok", "those of [vm]"),
        ("failed", "for the pool misspelt: [vm.sysctls] "),
        ("ok", "those of the pool tuned"),
        ("ok", "booted and stopped"),
        ("failed", "for the pool unbootable: "),
    ];
    assert_eq!(booted.clone().count(), expected.len(), "{report}");
    for (check, (verdict, detail)) in booted.zip(expected) {
        let is_it = check["verdict"] == verdict && check["detail"].to_string().contains(detail);
        assert!(is_it, "{check}");
    }
    node.wait_until_gone()
}

#[test]
fn its_failures_are_not_counted_and_push_out_no_pods_failure() -> Result<()> {
    let node = Node::start()?;
    let mut pod = node.run("a").workload()?;
    squeezy("stop --force default")?.success()?;
    assert_eq!(pod.wait()?, 255);
    let failures = || value(&squeezy("metrics")?.success()?, "failures_total");
    let before = failures()?;
    node.set_config(&String::from_iter((1..=17).map(|cpus| {
        format!("pools.p{cpus}.vm = {{ kernel = '/etc/passwd', cpus = {cpus} }}\n")
    })))?;
    assert_eq!(
        with_verdict(&json(&command(&node))?, "failed"),
        ["boot"; 17]
    );
    assert_eq!(json("ls")?["failed_vms"].as_array().map(Vec::len), Some(16));
    assert!(squeezy("logs default")?.success()?.contains("pod joined"));
    assert_eq!(failures()?, before);
    Ok(())
}
