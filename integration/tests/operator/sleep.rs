//! What the command shows of sleep, and how it steers it.

use anyhow::{Result, ensure};
use serde_json::Value;
use squeezy_integration::cri::Cri;
use squeezy_integration::{Node, Size, eventually, logs};

use crate::views::value;
use crate::{failure, json, squeezy};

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

#[test]
fn an_order_has_been_carried_out_when_the_command_returns() -> Result<()> {
    let node = Node::with_sleep(3600, "")?;
    let mut web = node.run("web").limit(Size::mib(40)).workload()?;
    let _other = node.run("other").workload()?;
    web.ask("touch-all 32")?;
    let pages_read = || node.exec("other", "grep ^pswpin /proc/vmstat")?.success();
    for _ in 0..2 {
        assert!(
            squeezy("sleep web")?
                .success()?
                .starts_with("pod default/web has 32.")
        );
        let it = node.container("web")?;
        assert!(it.is_asleep && it.on_disk >= Size::mib(32), "{it:?}");
        assert!(
            it.plugged <= Size::mib(4) && !node.container("other")?.is_asleep,
            "{it:?}"
        );

        assert!(squeezy("wake default/web")?.success()?.contains("is awake"));
        let it = node.container("web")?;
        assert!(!it.is_asleep && it.on_disk < Size::mib(1), "{it:?}");
        assert!(it.used >= Size::mib(32), "{it:?}");
        let before = pages_read()?;
        web.ask("verify")?;
        assert_eq!(pages_read()?, before);
    }
    node.logged(&["container woken", "container=web", "took="])?;
    logs::ensure_no_warnings(&logs::supervisor("default")?, &[])
}

#[test]
fn an_order_that_cannot_be_carried_out_says_why() -> Result<()> {
    let cri = Cri::start()?;
    let sleep = cri.node.sleep_config(3600)?;
    (cri.node).set_config(&(sleep + "pools.'k8s.io/plain'.vm.sleep_after_seconds = 0"))?;
    let web = cri.pod("web").run()?;
    let twin = cri.pod("twin").in_namespace("plain");
    let _twin = (twin.edit(|it| it.metadata.get_or_insert_default().name = "web".into())).run()?;
    let awake = cri
        .pod("awake")
        .annotation("io.containerd.squeezy.sleep", "false");
    let _awake = awake.run()?;
    let app = web.container("app", "exec workload 'touch-all 8' 'segment 16' pause");
    let app = app.start()?;
    app.wait_for_log("ok \nok")?;
    for (name, cause) in [
        ("nobody", "there is no pod"),
        ("web", "several pods are called"),
        ("plain/web", "its VM has no sleep"),
        ("awake", "opts out"),
    ] {
        let said = failure(&format!("sleep {name}"), 1)?;
        assert!(said.contains(cause), "{said}");
    }
    squeezy("wake plain/web")?.success()?;

    let filler = cri.node.path("sleep/filler");
    squeezy_integration::on_host(&format!("fallocate --length 1700M {filler:?}"))?;
    assert!(failure("sleep default/web", 1)?.contains("the host's disk is too full"));
    std::fs::remove_file(filler)?;
    // What the pod's containers share sleeps too.
    squeezy(&format!("sleep {}", &app.id[..12]))?.success()?;
    eventually(|| {
        let usage = web.cgroup().usage()?;
        ensure!(usage < Size::mib(12), "{usage}");
        Ok(())
    })
}

#[test]
fn a_wake_that_does_not_fit_kills_nobody_and_says_so() -> Result<()> {
    let node = Node::with_sleep(3600, "vm.max_memory = '256Mi'")?;
    let (mut first, mut second) = (
        node.run("first").workload()?,
        node.run("second").workload()?,
    );
    first.ask("touch 80")?;
    squeezy("sleep first")?.success()?;
    second.ask("touch 80")?;
    assert!(failure("wake first", 1)?.contains("max_memory"));
    let it = node.container("first")?;
    assert!(
        it.on_disk > Size::ZERO && it.on_disk + it.used >= Size::mib(80),
        "{it:?}"
    );
    second.ask("verify")?;
    assert_eq!(second.finish()?, 0);
    first.ask("verify").map(drop)
}
