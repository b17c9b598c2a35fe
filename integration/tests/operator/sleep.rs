//! What the command shows of sleep.

use anyhow::{Result, ensure};
use serde_json::Value;
use squeezy_integration::{Node, eventually, logs};

use crate::views::value;
use crate::{json, squeezy};

/// Waits until the node's one container is as wanted.
fn container(is_wanted: impl Fn(&Value) -> bool) -> Result<Value> {
    eventually(|| {
        let it = json("ls")?["vms"][0]["pods"][0]["containers"][0].take();
        ensure!(is_wanted(&it), "{it}");
        Ok(it)
    })
}

#[test]
fn it_shows_who_sleeps_what_that_saves_and_how_long_waking_took() -> Result<()> {
    let node = Node::with_sleep(2, "")?;
    let metric = |name| value(&squeezy("metrics")?.success()?, name);
    let at_first = metric("wake_seconds_count")?;
    let mut web = node.run("web").workload()?;
    web.ask("touch-all 32")?;
    let asleep =
        container(|it| it["asleep"] == true && it["on_disk_bytes"].as_u64() >= Some(32 << 20))?;
    assert_eq!(asleep["state"], "running");
    for command in ["ls", "top --count 1"] {
        let shown = squeezy(command)?.success()?;
        let row = shown.split("SLEEP OF").nth(1).unwrap_or_default();
        assert!(shown.contains(" asleep ") && row.contains("32."), "{shown}");
    }
    assert_eq!(metric("container_asleep")?, 1.0);
    assert!(metric("container_on_disk_bytes")? >= f64::from(32 << 20));
    let wakes = metric("wake_seconds_count")?;

    web.ask("verify")?;
    container(|it| it["last_wake_seconds"].as_f64() > Some(0.0))?;
    // On a slow host it may fall asleep and wake again while it reads. Each wake is counted once.
    eventually(|| {
        let counted = metric("wake_seconds_count")?;
        let logged = logs::supervisor("default")?
            .matches("container woke")
            .count();
        ensure!(
            counted > wakes && counted - at_first == logged as f64,
            "{counted}, {logged}"
        );
        Ok(())
    })?;
    node.logged(&["container asleep", "container=web", "on_disk="])?;
    node.logged(&["container woke", "container=web", "took="])
}
