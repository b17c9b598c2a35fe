//! The host renames or removes what a pod has seen.

use std::fs;

use anyhow::{Result, ensure};
use squeezy_integration::{Node, eventually, on_host};

use crate::{dir, small_disk};

#[test]
fn an_open_follows_a_swap_of_any_part_of_its_path_at_once() -> Result<()> {
    let node = Node::start()?;
    let dir = dir(&node, "v")?;
    let mut pod = node.run("a").mount(&dir, "/v", "rbind:rw").workload()?;
    let link = |target: &str| format!("ln -s {target} new; mv -T new $place");
    let swaps = [
        ("file-link", "file-link", link("$release/d/f")),
        ("dir-link", "dir-link/d/f", link("$release")),
        (
            "dir",
            "dir/d/f",
            "[ ! -e dir ] || mv dir old-$release; mv $release dir".into(),
        ),
        ("made", "made/d/f", "rm -rf made; mv $release made".into()),
    ];
    for (place, path, swap) in swaps {
        for round in 0..5 {
            let release = format!("{place}-{round}");
            on_host(&format!(
                "cd {dir:?}; place={place} release={release}; mkdir -p $release/d
                 printf $release >$release/d/f; touch $release/d/only-{round}; {swap}"
            ))?;
            // The old directory lacks this name.
            if round % 2 == 1 && path != place {
                pod.ask(&format!("file open /v/{place}/d/only-{round} r"))?;
            }
            pod.ask(&format!("file open /v/{path} r"))?;
            assert_eq!(pod.ask("file get")?, release);
        }
    }
    Ok(())
}

#[test]
fn chdir_follows_a_swap_at_once_and_any_call_follows_a_symlinks() -> Result<()> {
    let node = Node::start()?;
    let dir = dir(&node, "v")?;
    let host = |script: &str| on_host(&format!("cd {dir:?}; {script}"));
    host("mkdir old new dir next; touch old/f new/f dir/first next/second; ln -s old link")?;
    let run = node.run("a").flags(&["--rm"]).mount(&dir, "/v", "rbind:rw");
    let mut shell = squeezy_integration::Session::start(run.command(&["sh", "-e"]))?;
    shell.ask("cat /v/link/f /v/dir/first; echo ok")?;
    host("ln -s new swap; mv -T swap link; mv dir last; mv next dir")?;
    assert_eq!(
        shell.ask("cd -P /v/dir; rm /v/link/f; echo ok *")?,
        "second"
    );
    assert_eq!(host("echo old/* new/*")?, "old/f new/*");
    Ok(())
}

#[test]
fn a_renamed_directory_keeps_its_mounts_and_those_who_work_in_it() -> Result<()> {
    let node = Node::start()?;
    for (id, on_runc) in [("runc", true), ("ours", false)] {
        let (outer, inner) = (dir(&node, id)?, dir(&node, &format!("{id}-inner"))?);
        fs::create_dir_all(outer.join("old/m"))?;
        let run = node.run(id).on_runc(on_runc).flags(&["--rm"]);
        let run = (run.mount(&outer, "/v", "rbind:rw")).mount(&inner, "/v/old/m", "rbind:rw");
        let mut shell = squeezy_integration::Session::start(run.command(&["sh", "-e"]))?;
        shell.ask("cd /v/old; echo ok")?;
        fs::rename(outer.join("old"), outer.join("new"))?;
        // A new directory takes the old name. Listing the parent must not detach the mount, and the
        // file that is written in the renamed directory must not show in the new one.
        fs::create_dir(outer.join("old"))?;
        let script = "ls /v >/dev/null; echo here >f; echo >/v/new/m/g; echo ok $(cat f /v/old/f 2>/dev/null)";
        assert_eq!(shell.ask(script)?, "here");
        assert!(inner.join("g").exists(), "{id}");
        assert_eq!(shell.finish()?, 0);
    }
    Ok(())
}

#[test]
fn a_file_that_the_host_removes_gives_its_space_back_unless_it_is_open() -> Result<()> {
    // Cache never ages here, so the space does not come back because the guest forgets the file.
    let node = Node::with_config("vm.cache_seconds = 0")?;
    let dir = small_disk(&node, "v", 32)?;
    let used = || {
        let fs = rustix::fs::statvfs(&dir)?;
        anyhow::Ok(((fs.f_blocks - fs.f_bfree) * fs.f_frsize) >> 20)
    };
    let mut pod = node.run("a").mount(&dir, "/v", "rbind:rw").workload()?;
    for name in ["read", "open"] {
        fs::write(dir.join(name), vec![b'x'; 8 << 20])?;
    }
    pod.ask("file open /v/open r")?;
    pod.ask("read /v/read")?;
    on_host(&format!("cd {dir:?}; rm read open"))?;
    eventually(|| {
        ensure!(used()? == 8, "{} MiB", used()?);
        Ok(())
    })?;
    assert_eq!(pod.ask("file get")?, "x".repeat(64));
    Ok(())
}
