//! inotify events for the changes that the host and other VMs make in a volume.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};
use squeezy_integration::{Node, Session, eventually, host, on_host};

use crate::dir;

const BEFORE: &str = "mkdir gone moved; echo >file; echo >gone/f; echo >replaced; echo >linked";
/// Their watches count from 1.
const WATCHED: [&str; 7] = [".", "file", "gone", "gone/f", "moved", "replaced", "linked"];
const CHANGES: &str = "echo a >new; chmod 600 new; mv new renamed; ln -s renamed link; mkdir d
    echo b >>file; ln linked second; rm linked; mv moved d/there; mkfifo d/there/fifo
    mv renamed replaced; rm file; rm -r gone; rm d/there/fifo; rmdir d/there; rm link; mkdir end";
const LAST: &str = "1:CREATE|ISDIR:end 2:IGNORED: 3:IGNORED: 4:IGNORED: 5:IGNORED: 6:IGNORED:";

/// The events of each watch in their order, when `change` runs the script in the volume.
fn events(
    node: &Node,
    id: &str,
    on_runc: bool,
    change: impl Fn(&Path) -> Result<String>,
) -> Result<BTreeMap<String, Vec<String>>> {
    let dir = dir(node, id)?;
    on_host(&format!("cd {dir:?}; {BEFORE}"))?;
    let mut pod = (node.run(id).on_runc(on_runc).mount(&dir, "/v", "rbind:rw")).workload()?;
    for path in WATCHED {
        pod.ask(&format!("events watch /v/{path}"))?;
    }
    change(&dir)?;
    let mut by_watch = BTreeMap::<_, Vec<_>>::new();
    for event in pod.ask(&format!("events until {LAST}"))?.split(' ') {
        let (watch, rest) = event.split_once(':').unwrap();
        by_watch.entry(watch.into()).or_default().push(rest.into());
    }
    pod.finish().map(|_| by_watch)
}

#[test]
fn each_change_raises_its_events_once_whoever_makes_it() -> Result<()> {
    let node = Node::start()?;
    let script = |dir: &Path| format!("cd {dir:?}; {CHANGES}");
    let by_host = |dir: &Path| on_host(&format!("busybox sh -ec '{}'", script(dir)));
    let expected = events(&node, "runc", true, by_host)?;
    assert_eq!(
        expected["2"],
        [
            "MODIFY:",
            "CLOSE_WRITE:",
            "ATTRIB:",
            "DELETE_SELF:",
            "IGNORED:"
        ]
    );
    assert_eq!(events(&node, "host", false, by_host)?, expected);

    let in_own_vm = |_: &Path| node.exec("own", &script("/v".as_ref()))?.success();
    assert_eq!(events(&node, "own", false, in_own_vm)?, expected);

    let in_other_vm = |dir: &Path| {
        let run = node
            .run("changer")
            .in_pool("other")
            .mount(dir, "/v", "rbind:rw");
        run.sh(&script("/v".as_ref()))?.success()
    };
    assert_eq!(events(&node, "other", false, in_other_vm)?, expected);
    Ok(())
}

#[test]
fn a_program_that_reacts_to_an_event_sees_the_change() -> Result<()> {
    let node = Node::start()?;
    let (dir, single) = (dir(&node, "v")?, node.path("single"));
    let files = [
        (dir.join("f"), "/v/f", "1:CLOSE_WRITE:f"),
        (single.clone(), "/single", "2:CLOSE_WRITE:"),
    ];
    files
        .iter()
        .try_for_each(|(file, ..)| fs::write(file, ""))?;
    let run = node.run("a").mount(&dir, "/v", "rbind:ro");
    let mut pod = run.mount(&single, "/single", "bind:ro").workload()?;
    pod.ask("events watch /v")?;
    pod.ask("events watch /single")?;
    for size in 1..20 {
        for (file, inside, event) in &files {
            fs::write(file, "x".repeat(size))?;
            pod.ask(&format!("events until {event}"))?;
            assert_eq!(pod.ask(&format!("events size {inside}"))?, size.to_string());
        }
    }
    Ok(())
}

/// How many inotify watches the file servers have on the host.
fn host_watches() -> Result<usize> {
    let mut servers = host::squeezy_processes();
    servers.retain(|(_, command)| command.contains("--share=volumes"));
    let script = |(pid, _): &(i32, String)| format!("cat /proc/{pid}/fdinfo/* 2>/dev/null || :\n");
    // The server's parent has the same instance.
    let info = on_host(&servers.last().map(script).unwrap_or_default())?;
    Ok(info
        .lines()
        .filter(|it| it.starts_with("inotify wd:"))
        .count())
}

fn watcher(node: &Node, id: &str) -> Result<Session> {
    let mut pod = (node.run(id).mount(dir(node, id)?, "/v", "rbind:rw")).workload()?;
    pod.ask("events watch /v").map(|_| pod)
}

#[test]
fn a_flood_overflows_for_its_watcher_alone_and_a_watch_ends_with_its_user() -> Result<()> {
    const FLOOD: usize = 200_000;
    let node = Node::start()?;
    let (mut flooded, mut quiet) = (watcher(&node, "flooded")?, watcher(&node, "quiet")?);
    assert_eq!(host_watches()?, 2);

    // With the guest stopped, the events can wait only on the host.
    let (vmm, link) = (node.vm()?.vmm_pid, node.path("flooded/link"));
    host::suspend(vmm)?;
    for _ in 0..FLOOD / 2 {
        std::os::unix::fs::symlink("x", &link)?;
        fs::remove_file(&link)?;
    }
    fs::create_dir(node.path("quiet/one"))?;
    host::signal(vmm, nix::sys::signal::SIGCONT)?;
    let count: usize = flooded
        .ask("events count-until -1:QUEUE_OVERFLOW:")?
        .parse()?;
    assert!(count < FLOOD / 4, "{count}");
    assert_eq!(
        quiet.ask("events until 1:CREATE|ISDIR:one")?,
        "1:CREATE|ISDIR:one"
    );

    quiet.ask("events unwatch 1")?;
    flooded.finish()?;
    eventually(|| {
        ensure!(host_watches()? == 0);
        Ok(())
    })?;
    quiet.ask("events watch /v")?;
    fs::create_dir(node.path("quiet/two"))?;
    quiet.ask("events until 2:CREATE|ISDIR:two")?;
    quiet.finish()?;
    node.wait_until_empty()
}
