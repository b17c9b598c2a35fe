//! The rest of the task API.

use anyhow::{Result, ensure};
use containerd_client::types::v1::Status;
use serde_json::Value;
use squeezy_integration::{Node, Session, Size, eventually};

/// The topics of task events from now on.
fn subscribe(node: &Node) -> Result<impl FnMut() -> Result<String>> {
    let mut events = Session::start(node.command(&["events"]))?;
    let mut count = 0;
    eventually(|| {
        count += 1;
        node.ctr(&["namespace", "create", &format!("probe{count}")])?;
        events.line_within(std::time::Duration::from_millis(200))
    })?;
    Ok(move || {
        loop {
            if let Some((_, rest)) = events.line()?.split_once(" /tasks/") {
                return Ok(rest.split(' ').next().unwrap_or_default().to_owned());
            }
        }
    })
}

#[test]
fn events_come_in_order() -> Result<()> {
    let node = Node::start()?;
    let mut next = subscribe(&node)?;
    node.run("a").detach(&[])?;
    node.exec("a", "true")?.success()?;
    node.ctr(&["task", "pause", "a"])?;
    node.ctr(&["task", "resume", "a"])?;
    node.kill("a")?;
    assert_eq!(node.tasks()?.wait("a")?, 137);
    node.ctr(&["task", "delete", "a"])?;
    node.run("b")
        .limit(Size::mib(16))
        .sh("exec workload 'touch 32'")?;

    let expected = "create start exec-added exec-started exit paused resumed exit delete \
                    create start oom exit delete";
    let topics = expected
        .split(' ')
        .map(|_| next())
        .collect::<Result<Vec<_>>>()?;
    assert_eq!(topics.join(" "), expected);
    Ok(())
}

#[test]
fn pause_stops_the_processes() -> Result<()> {
    let node = Node::start()?;
    let tasks = node.tasks()?;
    let mut workload = node.run("a").workload()?;
    node.ctr(&["task", "pause", "a"])?;
    assert_eq!(tasks.get("a")?.status(), Status::Paused);
    workload.send("ping")?;
    // Another container starts and answers meanwhile, so the silence is not the host's slowness.
    node.run("other").workload()?;
    assert!(
        workload
            .line_within(std::time::Duration::from_secs(1))
            .is_err()
    );
    assert!(node.exec("a", "true")?.stderr.contains("paused"));
    node.ctr(&["task", "resume", "a"])?;
    assert_eq!(tasks.get("a")?.status(), Status::Running);
    workload.answer().map(drop)
}

#[test]
fn signals_reach_the_process_that_was_named() -> Result<()> {
    let node = Node::start()?;
    let trap = "trap 'echo term; exit 3' TERM; echo ready; while :; do sleep .1; done";
    let mut first = Session::start(node.run("a").command(&["sh", "-c", trap]))?;
    assert_eq!(first.line()?, "ready");
    let exec = [
        "task",
        "exec",
        "--exec-id",
        "e",
        "a",
        "sh",
        "-c",
        "echo ready; exec sleep 999",
    ];
    let mut exec = Session::start(node.command(&exec))?;
    assert_eq!(exec.line()?, "ready");
    let listed = node.ctr(&["task", "ps", "a"])?;
    // The second is how ctr has put it since 1.7.
    let forms = ["ExecID:e", "exec_id:\"e\""];
    assert!(forms.iter().any(|form| listed.contains(form)), "{listed}");

    node.ctr(&["task", "kill", "--exec-id", "e", "--signal", "40", "a"])?;
    assert_eq!(exec.wait()?, 128 + 40);
    node.ctr(&["task", "kill", "a"])?;
    assert_eq!((first.line()?.as_str(), first.wait()?), ("term", 3));
    Ok(())
}

#[test]
fn stats_match_what_the_container_uses() -> Result<()> {
    let node = Node::start()?;
    let mut workload = node.run("a").limit(Size::mib(128)).workload()?;
    workload.ask("touch 64")?;
    eventually(|| {
        let stats = node.ctr(&["task", "metrics", "--format", "json", "a"])?;
        let stats: Value = serde_json::from_str(&stats)?;
        let mib = |field: &str| stats["memory"][field].as_u64().map(|bytes| bytes >> 20);
        ensure!(
            mib("anon") == Some(64) && mib("usage_limit") == Some(128),
            "{stats}"
        );
        ensure!(
            stats["pids"]["current"] == 1 && stats["cpu"]["usage_usec"].is_u64(),
            "{stats}"
        );
        Ok(())
    })
}

#[test]
fn the_guests_clock_is_the_hosts() -> Result<()> {
    let node = Node::start()?;
    let now = || std::time::UNIX_EPOCH.elapsed().map(|time| time.as_secs());
    let before = now()?;
    let guest: u64 = node.run("a").sh("date +%s")?.success()?.parse()?;
    assert!((before - 1..=now()? + 1).contains(&guest));
    Ok(())
}
