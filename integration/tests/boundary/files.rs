//! The host's files as a guest that has been taken over would see them.

use std::fs;

use anyhow::{Result, ensure};
use squeezy_integration::{Node, Session, eventually, host};

/// Mounting a share gives its root only while nothing below it is mounted. So the intruder's own
/// root filesystem is on the other share.
fn node_with_an_intruder(share: &str) -> Result<Node> {
    // Whoever has the guest's kernel is past that guard.
    let node = Node::with_kernel_arguments(
        "virtiofs.mount_once=0",
        // The listing of a share's root stays cached when the intruder has gone.
        "security.privileged_pools = ['default']\nvm.cache_seconds = 12",
    )?;
    let snapshotter = if share == "images" {
        "native"
    } else {
        "overlayfs"
    };
    let flags = ["--privileged", "--snapshotter", snapshotter];
    node.run("intruder").flags(&flags).detach(&[])?;
    let mount = format!("mkdir /s; mount -t virtiofs {share} /s");
    node.exec("intruder", &mount)?.success()?;
    Ok(node)
}

fn with_file(node: &Node, id: &str, options: &str) -> Result<[String; 2]> {
    let flags = node.volume(id, options)?;
    fs::write(node.path(id).join(format!("of-{id}")), id)?;
    Ok(flags)
}

fn sees_only_live_mates(share: &str, of_a_mate: &str) -> Result<()> {
    let node = node_with_an_intruder(share)?;
    // The guest would otherwise list the share from its cache.
    let look = "echo 3 >/proc/sys/vm/drop_caches
                echo $(ls /s | wc -l) $(cat /s/*/of-* 2>/dev/null)";
    let seen = || node.exec("intruder", look)?.success();
    let other = node
        .run("other")
        .annotation("io.containerd.squeezy.pool", "other");
    other.flags(&with_file(&node, "other", "rw")?).detach(&[])?;
    assert_eq!(seen()?, "0");
    node.run("mate")
        .flags(&with_file(&node, "mate", "rw")?)
        .detach(&[])?;
    assert_eq!(seen()?, of_a_mate);
    node.remove("mate")?;
    assert_eq!(seen()?, "0");
    Ok(())
}

#[test]
fn it_sees_only_its_own_pools_live_containers() -> Result<()> {
    // Two layers and an upper directory.
    sees_only_live_mates("images", "3")?;
    sees_only_live_mates("volumes", "1 mate")
}

fn cannot_write(share: &str, file: &str) -> Result<()> {
    let node = node_with_an_intruder(share)?;
    node.run("mate")
        .flags(&with_file(&node, "mate", "ro")?)
        .detach(&[])?;
    for attempt in [
        "echo >>$file",
        "touch $(dirname $file)/new",
        "chmod 4777 $file",
        "rm $file",
        "mkdir /s/new",
        "ln -s /etc /s/999",
    ] {
        let output = node.exec("intruder", &format!("file=$(ls /s/*/{file}); {attempt}"))?;
        assert!(output.stderr.contains("Read-only"), "{attempt}: {output:?}");
    }
    Ok(())
}

#[test]
fn it_can_write_no_layer_no_read_only_volume_and_no_share() -> Result<()> {
    cannot_write("images", "large")?;
    cannot_write("volumes", "of-mate")
}

#[test]
fn it_cannot_replace_an_upper_directory_that_the_host_mounts_by_path() -> Result<()> {
    let node = node_with_an_intruder("images")?;
    node.run("mate")
        .detach(&["sh", "-c", "touch /mark; exec sleep 999"])?;
    let scratch = eventually(|| node.exec("intruder", "ls /s/*/fs/mark")?.success())?;
    let scratch = scratch.trim_end_matches("/fs/mark");
    let enter = format!(
        "cd {scratch}; exec 3>fs/held; echo in; while read -r line; do eval \"$line\" 2>&1; echo $?; done"
    );
    let mut inside = Session::start(node.exec_command("intruder", &["sh", "-c", &enter]))?;
    assert_eq!(inside.line()?, "in");
    let attempt = |inside: &mut Session, script: &str| {
        inside.send(&format!(
            "said=$({{ {script}; }} 2>&1) || printf %s \"$said\""
        ))?;
        inside.line()
    };
    assert!(attempt(&mut inside, "mv fs old")?.contains("busy"));
    assert!(attempt(&mut inside, "mv work old")?.contains("busy"));

    // Nor can it by holding on after the container has gone, with a file open or without.
    node.ctr(&["task", "delete", "--force", "mate"])?;
    assert!(attempt(&mut inside, "mv fs old")?.contains("busy"));
    let exports = host::exports().len();
    inside.send("exec 3>&-")?;
    inside.line()?;
    eventually(|| {
        ensure!(host::exports().len() < exports);
        Ok(())
    })?;
    for script in ["mv fs old", "touch new"] {
        let said = attempt(&mut inside, script)?;
        let is_refused = said.contains("Read-only") || said.contains("Stale");
        assert!(is_refused, "{script}: {said}");
    }
    // It can no longer read there either.
    eventually(|| {
        ensure!(attempt(&mut inside, "cat fs/mark")?.contains("Stale"));
        Ok(())
    })?;
    node.ctr(&["task", "start", "--detach", "mate"])?;
    node.exec("mate", "test -e /held")?.success().map(drop)
}

fn symlinks_redirect_nothing(share: &str) -> Result<()> {
    let node = node_with_an_intruder(share)?;
    let precious = node.path("precious");
    fs::create_dir(&precious)?;
    fs::write(precious.join("file"), "precious")?;
    let plant = format!(
        "for dir in /s/* /s/*/fs /s/*/work; do ln -s {precious:?} $dir/link; done; test -L /s/*/link"
    );
    node.run("mate")
        .flags(&with_file(&node, "mate", "rw")?)
        .detach(&[])?;
    node.exec("intruder", &plant)?.success()?;
    // The link is there, and it leads into the guest's own files.
    let followed = node.exec("intruder", "readlink /s/*/link; cat /s/*/link/file")?;
    assert_eq!(followed.stdout.trim_end(), precious.display().to_string());
    assert!(
        followed.code == 1 && followed.stderr.contains("No such file"),
        "{followed:?}"
    );
    node.remove("mate")?;
    node.remove("intruder")?;
    node.wait_until_empty()?;
    host::stop(&host::vm_dirs()[0]);
    node.wait_until_gone()?;
    assert_eq!(fs::read_to_string(precious.join("file"))?, "precious");
    assert!(node.path("mate/of-mate").exists());
    Ok(())
}

#[test]
fn its_symlinks_redirect_nothing_that_the_host_removes() -> Result<()> {
    symlinks_redirect_nothing("images")?;
    symlinks_redirect_nothing("volumes")
}
