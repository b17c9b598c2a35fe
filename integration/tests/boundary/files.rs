//! The host's files as a guest that has been taken over would see them.

use std::fs;

use anyhow::{Result, ensure};
use squeezy_integration::{Node, Session, eventually, host};

const SHARES: &str = "mkdir -p /i /v; mount -t virtiofs images /i; mount -t virtiofs volumes /v";

fn node_with_an_intruder() -> Result<Node> {
    let node = Node::with_config("security.privileged_pools = ['default']")?;
    node.run("intruder").flags(&["--privileged"]).detach(&[])?;
    node.exec("intruder", SHARES)?.success()?;
    Ok(node)
}

fn with_file(node: &Node, id: &str, options: &str) -> Result<[String; 2]> {
    let flags = node.volume(id, options)?;
    fs::write(node.path(id).join(format!("of-{id}")), id)?;
    Ok(flags)
}

#[test]
fn it_sees_only_its_own_pools_live_containers() -> Result<()> {
    let node = node_with_an_intruder()?;
    let seen = || {
        node.exec(
            "intruder",
            "echo $(ls /i | wc -l) $(cat /v/*/of-* 2>/dev/null)",
        )?
        .success()
    };
    let other = node
        .run("other")
        .annotation("io.containerd.squeezy.pool", "other");
    other.flags(&with_file(&node, "other", "rw")?).detach(&[])?;
    // Two layers, and its own upper directory.
    assert_eq!(seen()?, "3");
    node.run("mate")
        .flags(&with_file(&node, "mate", "rw")?)
        .detach(&[])?;
    assert_eq!(seen()?, "4 mate");
    node.remove("mate")?;
    assert_eq!(seen()?, "3");
    Ok(())
}

#[test]
fn it_can_write_no_layer_no_read_only_volume_and_no_share() -> Result<()> {
    let node = node_with_an_intruder()?;
    node.run("mate")
        .flags(&with_file(&node, "mate", "ro")?)
        .detach(&[])?;
    for attempt in [
        "echo >>$(ls /i/*/large)",
        "touch $(dirname /i/*/large)/new",
        "chmod 4777 /i/*/bin/busybox",
        "echo >>$(ls /v/*/of-mate)",
        "rm /v/*/of-mate",
        "mkdir /v/new",
        "ln -s /etc /i/999",
        "mv $(dirname /i/*/large) /i/moved",
    ] {
        let output = node.exec("intruder", attempt)?;
        assert!(output.stderr.contains("Read-only"), "{attempt}: {output:?}");
    }
    Ok(())
}

#[test]
fn it_cannot_replace_an_upper_directory_that_the_host_mounts_by_path() -> Result<()> {
    let node = node_with_an_intruder()?;
    node.run("mate")
        .detach(&["sh", "-c", "touch /mark; exec sleep 999"])?;
    let scratch = eventually(|| node.exec("intruder", "ls /i/*/fs/mark")?.success())?;
    let scratch = scratch.trim_end_matches("/fs/mark");
    let enter = format!(
        "cd {scratch}; exec 3>fs/held; echo in; while read -r line; do eval \"$line\" 2>&1; echo $?; done"
    );
    let mut inside = Session::start(node.exec_command("intruder", &["sh", "-c", &enter]))?;
    assert_eq!(inside.line()?, "in");
    let mut attempt = |script: &str| {
        inside.send(&format!(
            "said=$({{ {script}; }} 2>&1) || printf %s \"$said\""
        ))?;
        inside.line()
    };
    assert!(attempt("mv fs old")?.contains("busy"));
    assert!(attempt("mv work old")?.contains("busy"));

    // Nor can it by holding on after the container has gone, with a file open or without.
    node.ctr(&["task", "delete", "--force", "mate"])?;
    assert!(attempt("mv fs old")?.contains("busy"));
    let exports = host::exports().len();
    inside.send("exec 3>&-")?;
    inside.line()?;
    eventually(|| {
        ensure!(host::exports().len() < exports);
        Ok(())
    })?;
    inside.send("! mv fs old 2>/dev/null && ! touch new 2>/dev/null")?;
    assert_eq!(inside.line()?, "0");
    node.ctr(&["task", "start", "--detach", "mate"])?;
    node.exec("mate", "test -e /held")?.success().map(drop)
}

#[test]
fn its_symlinks_redirect_nothing_that_the_host_removes() -> Result<()> {
    let node = node_with_an_intruder()?;
    let precious = node.path("precious");
    fs::create_dir(&precious)?;
    fs::write(precious.join("file"), "precious")?;
    let plant = format!(
        "for dir in /i/* /i/*/fs /i/*/work /v/*; do ln -s {precious:?} $dir/link; done; ls /[iv]/*/link"
    );
    node.run("mate")
        .flags(&with_file(&node, "mate", "rw")?)
        .detach(&[])?;
    node.exec("intruder", &plant)?.success()?;
    assert_eq!(node.exec("intruder", "cat /[iv]/*/link/file")?.stdout, "");
    node.remove("mate")?;
    node.remove("intruder")?;
    node.wait_until_empty()?;
    host::stop(&host::vm_dirs()[0]);
    node.wait_until_gone()?;
    assert_eq!(fs::read_to_string(precious.join("file"))?, "precious");
    assert!(node.path("mate/of-mate").exists());
    Ok(())
}
