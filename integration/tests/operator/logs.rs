//! `squeezy logs` tells what has happened in a VM.

use anyhow::{Context, Result};
use nix::sys::signal::Signal;
use squeezy_integration::cri::Cri;
use squeezy_integration::{Node, Output, Size, eventually, logs, on_host};

use crate::squeezy;

/// Fails unless the log has a line for each event, in this order. An event is the parts that its
/// line must have.
fn tells(log: &str, events: &[&[&str]]) -> Result<()> {
    let mut lines = log.lines();
    for parts in events {
        let found = lines.find(|line| parts.iter().all(|part| line.contains(part)));
        found.with_context(|| format!("no {parts:?} in its place in:\n{log}"))?;
    }
    Ok(())
}

#[test]
fn each_event_of_a_pod_has_its_name_and_its_time() -> Result<()> {
    let cri = Cri::start()?;
    let pod = cri.pod("web").run()?;
    let hog = pod.container("hog", "exec workload 'touch 64'");
    assert_eq!(hog.limit(Size::mib(16)).start()?.wait()?.exit_code, 137);
    cri.node.kill_supervisor(Signal::SIGKILL)?;
    pod.remove()?;
    cri.node.wait_until_empty()?;

    let log = logs::supervisor("k8s.io/default")?;
    let (web, hog) = ("pool=k8s.io/default pod=web", "container=hog");
    tells(
        &log,
        &[
            &["VM booting", "max_memory="],
            &["VM booted", "took="],
            &["pod joined", web],
            &["container created", web, hog, "limit=16Mi"],
            &["level=warn", "OOM kill", web, hog],
            &["container exited", web, hog, "status=137"],
            &["VM taken over"],
            &["pod left", web],
        ],
    )?;
    logs::ensure_no_warnings(&log, &["OOM kill"])?;
    assert_eq!(log.matches("OOM kill").count(), 1, "{log}");
    for line in log.lines() {
        assert!(
            line.starts_with("time=20") && line.contains("Z level="),
            "{line}"
        );
    }
    Ok(())
}

#[test]
fn resizes_and_failures_are_there_and_the_agent_names_them_too() -> Result<()> {
    let node = Node::start()?;
    let mut workload = node.run("a").limit(Size::mib(32)).workload()?;
    node.tasks()?.set_limit("a", Size::mib(64))?;
    workload.ask("touch 32")?;
    node.tasks()?.set_limit("a", Size::mib(8)).unwrap_err();
    let run = node.run("b").annotation("nerdctl/name", "x y\nlevel=error");
    Output::of(&run.flags(&["--rm"]).command(&["/missing"]), b"")?;

    let named = r#"pool=default pod="x y\nlevel=error" container="x y\nlevel=error""#;
    eventually(|| {
        tells(
            &squeezy("logs default")?.success()?,
            &[
                &["console: time=", "container not created", named, "/missing"],
                &["container resized", "pod=a container=a from=32Mi to=64Mi"],
                &["call failed", "pod=a", "call=Update", "cannot lower"],
                &["supervisor: time=", "not created", named, "/missing"],
            ],
        )
    })
}

#[test]
fn they_outlive_their_vms_within_a_bound_and_a_flood_costs_only_its_own_tenant() -> Result<()> {
    let node = Node::with_config("vm.idle_seconds = 0")?;
    let hog = node.run("hog").limit(Size::mib(8));
    assert_eq!(hog.sh("exec workload 'touch 16'")?.code, 137);
    node.wait_until_gone()?;
    let story: &[&[&str]] = &[&["OOM kill", "container=hog"], &["stopping the VM"]];
    tells(&logs::supervisor("default")?, story)?;

    // These stand for the full logs of 20 VMs.
    on_host(
        r#"cd /run/squeezy/stopped; first=$(ls)
        for n in $(seq 20); do
            mkdir loud$n; sed 's/"default"/"loud"/' $first/vm.json >loud$n/vm.json
            yes flood | head -c 1M >loud$n/supervisor.log
        done"#,
    )?;
    let mut next = node.run("next").workload()?;
    assert!(!logs::supervisor("default")?.contains("OOM kill"));
    let all: &[&[&str]] = &[
        &["==> VM"],
        story[0],
        &["==> VM"],
        &["pod joined", "pod=next"],
    ];
    tells(&squeezy("logs --all default")?.success()?, all)?;
    next.finish()?;
    node.wait_until_gone()?;

    tells(&logs::supervisor("default")?, all)?;
    let kib: u32 = on_host("du -sk /run/squeezy/stopped | cut -f 1")?.parse()?;
    assert!((14 << 10..=16 << 10).contains(&kib), "{kib}");
    assert_eq!(crate::json("ls")?["failed_vms"], serde_json::json!([]));
    Ok(())
}
