//! Root filesystems and volumes.

use std::fs;
use std::os::unix::fs::FileTypeExt;

use anyhow::{Context, Result, ensure};
use rustix::fs::{XattrFlags, setxattr};
use squeezy_integration::{Node, Output, eventually, host, on_host};

use crate::counter;

#[test]
fn what_a_container_writes_is_in_its_snapshot() -> Result<()> {
    let node = Node::start()?;
    let script =
        "ls /etc /opaque | xargs; echo data >/new; rm /etc/group; rm -r /opaque; mkdir /opaque";
    let listing = Output::of(&node.run("a").command(&["sh", "-c", script]), b"")?.success()?;
    assert_eq!(listing, "/etc: group passwd /opaque: shown");

    let mount = node.ctr(&["snapshot", "mounts", "/mnt", "a"])?;
    let upper = mount
        .split([',', ' '])
        .find_map(|option| option.strip_prefix("upperdir="));
    let upper = std::path::Path::new(upper.context("no upperdir")?);
    assert_eq!(fs::read_to_string(upper.join("new"))?, "data\n");
    assert!(
        upper
            .join("etc/group")
            .metadata()?
            .file_type()
            .is_char_device()
    );
    let mut opaque = [0];
    rustix::fs::getxattr(
        upper.join("opaque"),
        "trusted.overlay.opaque",
        &mut opaque[..],
    )?;
    assert_eq!(&opaque, b"y");
    Ok(())
}

#[test]
fn a_user_other_than_root_has_the_rights_that_it_has_on_runc() -> Result<()> {
    let node = Node::start()?;
    let volume = node.volume("v", "rw")?;
    fs::write(node.path("v/secret"), "by an ACL")?;
    // user::rw-, user:1000:r--, group::---, mask::r--, other::---
    let entries = [
        (1, 6, u32::MAX),
        (2, 4, 1000),
        (4, 0, u32::MAX),
        (16, 4, u32::MAX),
        (32, 0, u32::MAX),
    ];
    let words = entries
        .into_iter()
        .flat_map(|(tag, rights, id)| [tag | rights << 16, id]);
    let acl: Vec<u8> = [2]
        .into_iter()
        .chain(words)
        .flat_map(u32::to_le_bytes)
        .collect();
    let flags = rustix::fs::XattrFlags::empty();
    rustix::fs::setxattr(
        node.path("v/secret"),
        "system.posix_acl_access",
        &acl,
        flags,
    )?;
    let script =
        "chown user /opaque; echo extra:x:77:user >>/etc/group; mkdir -m 770 /g; chgrp 77 /g
        su user -c 'set -e; rm /opaque/shown; mkdir /opaque/shown; touch /g/f
                    stat -c %u /opaque/shown /g/f
                    touch /etc/f /v/f 2>&1 | grep -c \"Permission denied\"; cat /v/secret'
        echo; umask 027; mkdir /v/d; stat -c %a /v/d; rmdir /v/d";
    for on_runc in [true, false] {
        let run = node.run("a").on_runc(on_runc).flags(&volume);
        assert_eq!(run.sh(script)?.success()?, "1000\n1000\n2\nby an ACL\n750");
    }
    assert!(!node.path("v/f").exists());
    Ok(())
}

#[test]
fn an_images_file_capability_holds_and_its_attributes_outlast_a_write() -> Result<()> {
    let node = Node::start()?;
    let in_layer = |path| {
        on_host(&format!(
            "ls {:?}/*/snapshots/*/fs/{path}",
            node.path("root")
        ))
    };
    let (flags, net_raw) = (XattrFlags::empty(), [0x0200_0001_u32, 1 << 13, 0, 0, 0]);
    let net_raw = net_raw.map(u32::to_le_bytes);
    setxattr(
        in_layer("bin/workload")?,
        "security.capability",
        net_raw.as_flattened(),
        flags,
    )?;
    setxattr(in_layer("etc/passwd")?, "user.a", b"kept", flags)?;
    let script = "touch /etc/passwd; workload 'get-xattr /etc/passwd user.a'
        su user -c 'sleep 99 | workload ping' | { read -r _; grep CapEff /proc/$(pidof workload)/status; killall sleep; }";
    for on_runc in [true, false] {
        let run = node.run("a").on_runc(on_runc).flags(&["--allow-new-privs"]);
        assert_eq!(
            run.sh(script)?.success()?,
            "ok kept\nCapEff:\t0000000000002000"
        );
    }
    Ok(())
}

#[test]
fn an_attribute_shows_once_it_is_set_though_it_was_missed_before() -> Result<()> {
    let node = Node::start()?;
    let volume = node.volume("v", "rw")?;
    let mut workload = node.run("a").flags(&volume).workload()?;
    workload.ask("write /new 0")?;
    for path in ["/etc/passwd", "/new", "/opaque"] {
        assert_eq!(workload.ask(&format!("get-xattr {path} user.a"))?, "none");
        workload.ask(&format!("set-xattr {path} user.a set"))?;
        assert_eq!(workload.ask(&format!("get-xattr {path} user.a"))?, "set");
    }

    assert_eq!(workload.ask("get-xattr /v user.a")?, "none");
    let flags = rustix::fs::XattrFlags::empty();
    rustix::fs::setxattr(node.path("v"), "user.a", b"host", flags)?;
    assert_eq!(workload.ask("get-xattr /v user.a")?, "host");
    let mut other = node.run("b").workload()?;
    assert_eq!(other.ask("get-xattr /etc/passwd user.a")?, "none");
    Ok(())
}

#[test]
fn an_images_layers_are_cached_once() -> Result<()> {
    let node = Node::start()?;
    let cached_after_reading = |id| -> Result<u64> {
        node.run(id).detach(&[])?;
        node.exec(id, "cat /large >/dev/null")?.success()?;
        Ok(counter(&node, id, "/proc/meminfo", "Cached:") >> 10)
    };
    let (first, second) = (cached_after_reading("a")?, cached_after_reading("b")?);
    assert!(
        first >= 16 && second < first + 2,
        "{first} MiB, then {second}"
    );
    Ok(())
}

#[test]
fn a_root_that_is_no_overlay_is_shared_as_it_is() -> Result<()> {
    let node = Node::start()?;
    let run = node
        .run("a")
        .flags(&["--snapshotter", "native", "--cwd", "/made/up"]);
    assert_eq!(run.sh("echo x >f; cat f; pwd")?.success()?, "x\n/made/up");
    assert_eq!(
        host::mounts_under(node.path(""))?,
        Vec::<std::path::PathBuf>::new()
    );
    node.wait_until_empty()
}

#[test]
fn volumes_are_live_and_read_only_ones_stay_so() -> Result<()> {
    let node = Node::start()?;
    let (dir, file) = (node.path("a dir: here"), node.path("file"));
    fs::create_dir(&dir)?;
    fs::write(&file, "before")?;
    let read_only = node.volume("ro", "ro")?;
    let run = node
        .run("a")
        .auditable()
        .flags(&read_only)
        .mount(&dir, "/rw", "rbind:rw");
    run.mount(&file, "/file", "rbind:ro").detach(&[])?;

    node.exec("a", "echo guest >/rw/note")?.success()?;
    assert_eq!(fs::read_to_string(dir.join("note"))?, "guest\n");
    assert_eq!(node.exec("a", "cat /file")?.success()?, "before");
    fs::write(&file, "after it")?;
    eventually(|| {
        ensure!(node.exec("a", "cat /file")?.success()? == "after it");
        Ok(())
    })?;
    // The guest can lift its own restriction, but not the host's.
    let output = node.exec("a", "mount -o remount,bind,rw /ro && touch /ro/x")?;
    assert!(
        output.stderr.contains("/ro/x: Read-only file system"),
        "{output:?}"
    );

    node.ctr(&["task", "delete", "--force", "a"])?;
    node.wait_until_empty()?;
    assert_eq!(dir.read_dir()?.count(), 1);
    Ok(())
}

#[test]
fn the_file_servers_keep_nothing_of_a_container_that_has_gone() -> Result<()> {
    let node = Node::start()?;
    let open_files = || {
        let count = |(pid, _)| fs::read_dir(format!("/proc/{pid}/fd")).map_or(0, Iterator::count);
        host::squeezy_processes()
            .into_iter()
            .map(count)
            .sum::<usize>()
    };
    let mount = format!(
        "type=bind,src={},dst=/f,options=bind",
        node.path("squeezy.toml").display()
    );
    let live = |id| {
        node.run(id)
            .flags(&["--mount", &mount])
            .sh("cat /f && ls -lR /bin /etc >/list")
    };
    live("first")?.success()?;
    node.wait_until_empty()?;
    let before = open_files();
    for id in ["a", "b", "c", "d"] {
        live(id)?.success()?;
    }
    eventually(|| {
        ensure!(
            open_files() <= before,
            "{} open, from {before}",
            open_files()
        );
        Ok(())
    })
}
