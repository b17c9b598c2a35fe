//! One file of the host's is one file in the guest, however it is reached.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::{Result, ensure};
use squeezy_integration::{Node, Session, eventually, on_host};

use crate::dir;

#[test]
fn a_sidecar_shares_locks_events_and_sockets_by_any_path_and_access() -> Result<()> {
    let node = Node::start()?;
    let (whole, part, elsewhere) = (
        dir(&node, "v")?,
        dir(&node, "v/part")?,
        dir(&node, "bound")?,
    );
    on_host(&format!(
        "echo >{part:?}/f; mount --bind {part:?} {elsewhere:?}"
    ))?;
    // One comes before the app, so that the guest learns of the directory before its parent.
    let early = node
        .run("early")
        .mount(&part, "/s", "rbind:ro")
        .workload()?;
    let mut app = node.run("app").mount(&whole, "/v", "rbind:rw").workload()?;
    app.ask("file open /v/part/f rw")?;
    app.ask("file try posix exclusive")?;
    let _server =
        Session::start(node.exec_command("app", &["workload", "unix-serve /v/part/socket"]))?;
    eventually(|| Ok(fs::metadata(part.join("socket"))?))?;
    let late = node
        .run("late")
        .mount(&elsewhere, "/s", "rbind:rw")
        .workload()?;

    for (mut sidecar, name) in [(early, "one"), (late, "two")] {
        sidecar.ask("file open /s/f r")?;
        assert_eq!(sidecar.ask("file try posix shared")?, "EAGAIN");
        assert_eq!(sidecar.ask("watch /s")?, "watching");
        node.exec("app", &format!("cd /v/part; touch {name}; rm {name}"))?
            .success()?;
        assert_eq!(sidecar.answer()?, format!("create:{name} delete:{name}"));
        if name == "one" {
            assert_eq!(sidecar.ask("unix-ask /s/socket")?, "hello");
        }
    }
    // The sidecars' mounts have not moved the directory from under the app.
    assert_eq!(
        node.exec("app", "cd /v/part; cd -P ..; pwd -P")?
            .success()?,
        "/v"
    );
    Ok(())
}

#[test]
fn two_pods_share_one_cache_which_lasts_while_the_file_is_unchanged() -> Result<()> {
    let node = Node::with_config("vm.cache_seconds = 0")?;
    let dir = dir(&node, "v")?;
    let file = dir.join("f");
    fs::write(&file, vec![1; 4 << 20])?;
    let mut one = node.run("one").mount(&dir, "/v", "rbind:rw").workload()?;
    let mut other = node.run("other").mount(&file, "/f", "bind:rw").workload()?;
    one.ask("read /v/f")?;
    // After a second by its own clock, the guest asks the host whether the file has changed.
    node.exec("one", "sleep 1.5")?.success()?;
    assert_eq!(
        [one.ask("cached /v/f")?, other.ask("cached /f")?],
        ["1024", "1024"]
    );

    one.ask("file open /v/f rw")?;
    other.ask("file open /f rw")?;
    other.ask("file peek")?;
    one.ask("file poke 9")?;
    assert_eq!(other.ask("file peek")?, "9");
    // This writes the page out, so that it does not go over the host's change.
    one.ask("file try flock shared")?;

    // The next open shows a change at once, and a file that has been replaced.
    fs::write(&file, "changed")?;
    other.ask("file open /f r")?;
    assert_eq!(other.ask("file get")?, "changed");
    for text in ["a", "b", "longer"] {
        fs::write(dir.join("new"), text)?;
        fs::rename(dir.join("new"), &file)?;
        one.ask("file open /v/f r")?;
        assert_eq!(one.ask("file get")?, text);
    }
    other.ask("file open /f r")?;
    assert_eq!(other.ask("file get")?, "changed");
    Ok(())
}

#[test]
fn a_volumes_cache_goes_with_its_last_user() -> Result<()> {
    // Cache never ages here, so only the reader's exit can drop it.
    let node = Node::with_config("vm.cache_seconds = 0")?;
    let (volume, beside) = (dir(&node, "v")?, dir(&node, "beside")?);
    fs::write(volume.join("f"), vec![1; 32 << 20])?;
    node.run("stays")
        .mount(&beside, "/v", "rbind:rw")
        .detach(&[])?;
    let cached = || -> Result<u64> {
        let script = "awk '/^Cached:/ { print int($2 / 1024) }' /proc/meminfo";
        Ok(node.exec("stays", script)?.success()?.parse()?)
    };
    let before = cached()?;
    let mut reader = node
        .run("reader")
        .mount(&volume, "/v", "rbind:ro")
        .workload()?;
    reader.ask("read /v/f")?;
    assert!(cached()? >= before + 30);
    reader.finish()?;
    eventually(|| {
        ensure!(cached()? < before + 8);
        Ok(())
    })
}

#[test]
fn the_host_refuses_a_write_unless_some_container_may_make_it() -> Result<()> {
    let node = Node::start()?;
    let (whole, part) = (dir(&node, "v")?, dir(&node, "v/part")?);
    on_host(&format!("cd {whole:?}; echo >f; echo >part/f"))?;
    node.run("reader")
        .auditable()
        .mount(&whole, "/v", "rbind:ro")
        .detach(&[])?;
    node.exec(
        "reader",
        "mount -o remount,bind,rw /v && cat /v/f /v/part/f",
    )?
    .success()?;
    let refusals = |dir: &str| {
        let script = format!(
            "cd {dir}; (echo >>f; chmod 600 f; touch new; ln f link; mv f g) 2>&1 | grep -c Read-only"
        );
        node.exec("reader", &script).map(|output| output.stdout)
    };
    assert_eq!(refusals("/v/part")?, "5\n");

    // The guest knows the file through the read-only export by now.
    let writer = node.run("writer").mount(&part, "/p", "rbind:rw");
    writer.detach(&[])?;
    node.exec(
        "writer",
        "echo written >/p/f && mv /p/f /p/g && mv /p/g /p/f",
    )?
    .success()?;
    assert_eq!(node.exec("reader", "cat /v/part/f")?.success()?, "written");
    assert_eq!(refusals("/v")?, "5\n");
    node.remove("writer")?;
    assert_eq!(refusals("/v/part")?, "5\n");
    assert_eq!(node.exec("reader", "cat /v/part/f")?.success()?, "written");
    Ok(())
}

#[test]
fn a_pods_files_with_no_name_outlast_the_pod_that_it_shared_a_volume_with() -> Result<()> {
    let node = Node::start()?;
    let (old, new) = (dir(&node, "old")?, dir(&node, "new")?);
    on_host(&format!("mkdir {old:?}/d; mount --bind {old:?} {new:?}"))?;
    node.run("old").mount(&old, "/v", "rbind:rw").detach(&[])?;
    node.exec("old", "ls /v/d")?.success()?;
    let run = node
        .run("new")
        .flags(&["--rm"])
        .mount(&new, "/v", "rbind:rw");
    let mut shell = Session::start(run.command(&["sh", "-e"]))?;
    shell.ask("exec 3<>/v/d/f; rm /v/d/f; echo ok")?;
    node.remove("old")?;
    let script = "chmod 640 /proc/self/fd/3; truncate -s 9 /proc/self/fd/3; stat -Lc 'ok %a %s' /proc/self/fd/3";
    assert_eq!(shell.ask(script)?, "640 9");
    assert_eq!(shell.finish()?, 0);
    node.wait_until_empty()
}

#[test]
fn an_open_that_may_create_never_fails_for_a_race_with_the_host() -> Result<()> {
    let node = Node::start()?;
    let dir = dir(&node, "v")?;
    let mut pod = node.run("a").mount(&dir, "/v", "rbind:rw").workload()?;
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Relaxed) {
                let _ = (fs::write(dir.join("0"), ""), fs::remove_file(dir.join("0")));
            }
        });
        let created = (0..500).try_for_each(|_| pod.ask("many create /v 1").map(drop));
        is_done.store(true, Relaxed);
        created
    })
}
