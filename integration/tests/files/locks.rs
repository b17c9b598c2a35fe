//! Locks hold among pods, VMs, runc and the host.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;
use squeezy_integration::{
    Node, Output, Session, blocked, built, eventually, host, on_host, together,
};

use crate::{dir, with_host_programs};

pub const KINDS: [&str; 3] = ["flock", "posix", "ofd"];

/// A workload with the file `f` of this directory open.
pub fn in_pod(node: &Node, id: &str, pool: &str, dir: &Path) -> Result<Session> {
    let run = node.run(id).in_pool(pool).on_runc(pool == "runc");
    let mut workload = run.mount(dir, "/v", "rbind:rw").workload()?;
    workload.ask("file open /v/f rw").map(|_| workload)
}

pub fn on_the_host(dir: &Path) -> Result<Session> {
    let mut workload = Session::start(Command::new(built("guest/squeezy-workload")?))?;
    workload.ask(&format!("file open {}/f rw", dir.display()))?;
    Ok(workload)
}

pub fn with_file(node: &Node) -> Result<std::path::PathBuf> {
    let dir = dir(node, "v")?;
    fs::write(dir.join("f"), "0")?;
    Ok(dir)
}

pub fn attempt(who: &mut Session, kind: &str, mode: &str) -> String {
    who.ask(&format!("file try {kind} {mode}")).unwrap()
}

#[test]
fn each_kind_excludes_a_neighbour_another_vm_runc_and_the_host() -> Result<()> {
    let node = Node::start()?;
    let dir = with_file(&node)?;
    let mut ours = in_pod(&node, "ours", "one", &dir)?;
    let mut others = vec![on_the_host(&dir)?];
    for pool in ["one", "two", "runc"] {
        others.push(in_pod(&node, pool, pool, &dir)?);
    }
    for (index, other) in others.iter_mut().enumerate() {
        for kind in KINDS {
            let mut pair = [&mut ours, &mut *other];
            for _ in 0..2 {
                pair.reverse();
                let [first, second] = &mut pair;
                let answers = [
                    attempt(first, kind, "exclusive"),
                    attempt(second, kind, "shared"),
                    attempt(first, kind, "shared"),
                    attempt(second, kind, "exclusive"),
                    attempt(second, kind, "shared"),
                    attempt(first, kind, "none"),
                    attempt(second, kind, "exclusive"),
                ];
                let expected = "done EAGAIN done EAGAIN done done done";
                assert_eq!(answers.join(" "), expected, "{kind} with {index}");
                let holder = if kind == "flock" {
                    "none"
                } else {
                    "exclusive 10+10"
                };
                assert_eq!(first.ask("file holder")?, holder);
                attempt(second, kind, "none");
            }
        }
    }

    // A directory can be locked too.
    ours.ask("file open /v r")?;
    assert_eq!(attempt(&mut ours, "flock", "exclusive"), "done");
    assert_eq!(
        Output::of_script(&format!("flock -n {dir:?} true"))?.code,
        1
    );
    others
        .iter_mut()
        .try_for_each(|other| other.finish().map(drop))
}

#[test]
fn a_waiter_holds_nobody_up_can_be_interrupted_and_gets_its_turn() -> Result<()> {
    let node = Node::start()?;
    let dir = with_file(&node)?;
    let (mut waiter, mut neighbour) = (
        in_pod(&node, "a", "one", &dir)?,
        in_pod(&node, "b", "one", &dir)?,
    );
    let mut host = on_the_host(&dir)?;
    let is_waiting = || blocked::in_function(&node, "a", |name| name.contains("lock"));
    // A wait for a neighbour's lock is in the guest's own queue, and one for the host's is not.
    let is_queued = || blocked::in_function(&node, "a", |name| name.contains("lock_inode_wait"));
    waiter.ask("file catch-alarm")?;
    for kind in KINDS {
        let wait = format!("file wait {kind} exclusive");
        attempt(&mut host, kind, "shared");
        waiter.send(&wait)?;
        is_waiting()?;
        node.exec("a", "kill -ALRM 1")?.success()?;
        assert_eq!(waiter.answer()?, "EINTR");

        waiter.send(&wait)?;
        is_waiting()?;
        assert_eq!(attempt(&mut neighbour, kind, "shared"), "done");
        attempt(&mut host, kind, "none");
        is_queued()?;
        attempt(&mut neighbour, kind, "none");
        assert_eq!(waiter.answer()?, "done");
        assert_eq!(attempt(&mut host, kind, "shared"), "EAGAIN");
        waiter.ask("file close")?;
        waiter.ask("file open /v/f rw")?;
    }

    // Two that wait for each other are told so.
    for workload in [&mut waiter, &mut neighbour] {
        attempt(workload, "posix", "shared");
    }
    waiter.send("file wait posix exclusive")?;
    is_queued()?;
    assert_eq!(neighbour.ask("file wait posix exclusive")?, "EDEADLK");
    Ok(())
}

#[test]
fn the_holder_of_a_lock_sees_what_the_last_one_wrote() -> Result<()> {
    let node = Node::start()?;
    let dir = with_file(&node)?;
    let (mut pod, mut host) = (in_pod(&node, "a", "one", &dir)?, on_the_host(&dir)?);
    let file = fs::File::open(dir.join("f"))?;
    let modified = file.metadata()?.modified()?;
    for (kind, text) in KINDS.into_iter().zip(["1", "2", "3"]) {
        pod.ask("file get")?;
        // Neither its size nor its time shows the change.
        host.ask(&format!("file put {text}"))?;
        file.set_modified(modified)?;
        attempt(&mut pod, kind, "exclusive");
        assert_eq!(pod.ask("file get")?, text);
        pod.ask("file poke 7")?;
        attempt(&mut pod, kind, "none");
        assert_eq!(host.ask("file peek")?, "7");
        file.set_modified(modified)?;
    }
    Ok(())
}

#[test]
fn locks_go_with_their_pod_and_with_their_vm() -> Result<()> {
    let node = Node::start()?;
    let dir = with_file(&node)?;
    let mut host = on_the_host(&dir)?;
    let _stays = in_pod(&node, "stays", "one", &dir)?;
    for dies in ["pod", "vm"] {
        let mut pod = in_pod(&node, dies, "one", &dir)?;
        for kind in ["flock", "posix"] {
            assert_eq!(attempt(&mut pod, kind, "exclusive"), "done");
            assert_eq!(attempt(&mut host, kind, "shared"), "EAGAIN");
        }
        match dies {
            "pod" => node.kill(dies)?,
            _ => host::signal(node.vm()?.vmm_pid, Signal::SIGKILL)?,
        }
        for kind in ["flock", "posix"] {
            eventually(|| {
                ensure!(attempt(&mut host, kind, "exclusive") == "done");
                Ok(())
            })?;
            attempt(&mut host, kind, "none");
        }
    }
    Ok(())
}

#[test]
fn two_pods_another_vm_and_the_host_commit_to_one_sqlite_file() -> Result<()> {
    let node = Node::start()?;
    let dir = dir(&node, "v")?;
    let sql = |text: &str| {
        on_host(&format!(
            "sqlite3 -cmd '.timeout 60000' {dir:?}/db '{text}'"
        ))
    };
    sql("create table rows (number integer, writer text)")?;
    // Each row's number comes from a read, so a stale cache would repeat one.
    let script = |dir: &Path, name: &str| {
        format!(
            "cd {dir:?}; touch {name}; until [ $(ls ready-* | wc -l) = 4 ]; do sleep 0.1; done
             for row in $(seq 150); do
                 echo \"begin immediate; insert into rows select count(*), '{name}' from rows; commit;\"
             done | /usr/bin/sqlite3 -bail -cmd '.timeout 150000' db"
        )
    };
    let writers = [
        ("ready-a", "one"),
        ("ready-b", "one"),
        ("ready-c", "two"),
        ("ready-d", ""),
    ];
    together(&writers, |(name, pool)| {
        if pool.is_empty() {
            return on_host(&script(&dir, name));
        }
        let run = node.run(name).in_pool(pool).mount(&dir, "/v", "rbind:rw");
        with_host_programs(run)
            .sh(&script(Path::new("/v"), name))?
            .success()
    })?;
    let summary = "pragma integrity_check; select count(*), count(distinct number) from rows";
    assert_eq!(sql(summary)?, "ok\n600|600");
    Ok(())
}
