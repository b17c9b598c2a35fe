//! Scratch disks.

use std::fs;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use squeezy_integration::cri::{Container, Cri};
use squeezy_integration::{Output, Size, eventually, host, logs, on_host};

use crate::{IDLE, small_disk};

/// What containerd tells the kubelet of a container's writable layer, in MiB.
fn usage(cri: &Cri, container: &Container) -> Result<u64> {
    let table = cri.node.ctr(&[
        "--namespace",
        "k8s.io",
        "snapshot",
        "usage",
        "-b",
        &container.id,
    ])?;
    let bytes = table
        .lines()
        .nth(1)
        .and_then(|line| line.split_whitespace().nth(1));
    Ok(bytes.context("no usage")?.parse::<u64>()? >> 20)
}

fn wait_for_usage(cri: &Cri, container: &Container, mib: u64) -> Result<()> {
    eventually(|| {
        let usage = usage(cri, container)?;
        // ext4 does not trim what it has set aside for a file to grow into.
        ensure!((mib..=mib + mib.min(8)).contains(&usage), "{usage} MiB");
        Ok(())
    })
}

fn commit(cri: &Cri, container: &Container) -> Result<Output> {
    let diff = ["--namespace", "k8s.io", "snapshot", "diff", "--media-type"];
    let mut diff = cri.node.command(&diff);
    diff.args(["application/vnd.oci.image.layer.v1.tar", &container.id]);
    Output::of(&diff, b"")
}

#[test]
fn a_root_takes_the_space_of_its_files_and_a_commit_says_why_it_fails() -> Result<()> {
    let cri = Cri::start()?;
    let pod = cri.pod("pod").run()?;
    let container = pod.container("app", IDLE).limit(Size::mib(32)).start()?;
    let loop_devices = "ls /sys/block /sys/fs/ext4 | grep loop | wc -l";
    assert_ne!(container.sh(loop_devices)?, "0");
    wait_for_usage(&cri, &container, 0)?;
    container.sh(
        "cat /large /large /large /large >/big; sync; cat /large /large /large /large | cmp - /big",
    )?;
    wait_for_usage(&cri, &container, 64)?;
    container.sh("fallocate -l 200M /promised")?;
    wait_for_usage(&cri, &container, 264)?;
    container.sh("rm /big /promised; cp /large /copy")?;
    wait_for_usage(&cri, &container, 16)?;
    for is_running in [true, false] {
        if !is_running {
            container.stop()?;
        }
        let output = commit(&cri, &container)?;
        assert!(
            output.code != 0 && output.stderr.contains("cannot-be-committed"),
            "{output:?}"
        );
    }
    assert!(!fs::read_to_string("/proc/self/mounts")?.contains("scratch-disk"));

    cri.node.set_config("vm.scratch_disk = 'none'")?;
    let container = pod
        .container("plain", "echo in-the-snapshot >/new")
        .start()?;
    container.wait()?;
    assert!(
        commit(&cri, &container)?
            .success()?
            .contains("in-the-snapshot")
    );
    let watcher = pod.container("watcher", loop_devices);
    assert_eq!(watcher.output()?, "0");
    cri.remove_all_pods()?;
    cri.node.wait_until_empty()
}

/// A writer that may keep nothing unwritten waits for the host at each page.
#[test]
fn a_small_container_may_keep_some_writes_in_memory() -> Result<()> {
    let cri = Cri::start()?;
    let pod = cri.pod("pod").run()?;
    let container = pod.container("app", IDLE).limit(Size::mib(64)).start()?;
    let most = container.sh("for n in $(seq 16); do
             dd if=/dev/zero of=/$n bs=1M count=2 2>/dev/null
             awk '/^file_dirty/ { print $2 }' /sys/fs/cgroup/memory.stat
         done | sort -n | tail -n 1")?;
    assert!(most.parse::<u64>()? >= 1 << 20, "{most}");
    Ok(())
}

#[test]
fn a_full_host_gives_enospc_and_loses_nothing() -> Result<()> {
    let cri = Cri::start()?;
    let snapshots = cri
        .node
        .path("root/io.containerd.snapshotter.v1.overlayfs/snapshots");
    on_host(&format!(
        "cd {snapshots:?}/..; mv snapshots old; mount --mkdir -t tmpfs none snapshots
         cp -a old/. snapshots; mount -o remount,size=$(($(du -sm old | cut -f1) + 96))m snapshots"
    ))?;
    let pod = cri.pod("pod").run()?;
    let container = pod.container("app", IDLE).start()?;
    // Each copy that cp has finished must be whole, also once it is read from the host again.
    let fill = "n=0; while cp /large /copy-$n 2>/dev/shm/error; do n=$((n + 1)); done
                grep -o 'No space left' /dev/shm/error; rm -f /copy-$n
                for copy in /copy-*; do
                    sync $copy && dd if=$copy iflag=direct bs=1M 2>/dev/null | cmp - /large || exit 1
                done
                rm /copy-*; echo $n";
    for _ in 0..2 {
        assert_eq!(container.sh(fill)?, "No space left\n5");
    }

    // Somebody else takes most of the space.
    wait_for_usage(&cri, &container, 0)?;
    fs::write(snapshots.join("other"), vec![1; 64 << 20])?;
    eventually(|| container.sh("test $(df -m / | awk 'NR == 2 { print $4 }') -lt 48"))?;
    assert_eq!(container.sh(fill)?, "No space left\n1");
    Ok(())
}

#[test]
fn what_was_written_lasts_when_another_program_fills_the_host() -> Result<()> {
    let cri = Cri::start()?;
    cri.node.set_config("vm.scratch_disk = 'all'")?;
    let name = "root/io.containerd.snapshotter.v1.overlayfs/snapshots";
    let old = cri.node.path("old");
    fs::rename(cri.node.path(name), &old)?;
    let snapshots = small_disk(&cri.node, name, 128)?;
    on_host(&format!("cp -a {old:?}/. {snapshots:?}"))?;
    let pod = cri.pod("pod").run()?;
    on_host(&format!(
        "mount --mkdir -t tmpfs -o size=64m none {:?}",
        pod.path("volumes")
    ))?;
    let volume = pod.volume("empty-dir", "v")?;
    let container = pod.container("app", IDLE).mount(&volume, "/v").start()?;
    container.sh("head -c 2000000 /dev/urandom >/dev/shm/piece")?;
    for (top, host) in [("/tmp", snapshots), ("/v", pod.path("volumes"))] {
        // Each step is noted once it has succeeded.
        let write = |numbers: &str| {
            container.sh(&format!(
                "cd {top}; for n in $(seq {numbers}); do
                     mkdir $n && echo $n >$n/small && cp /dev/shm/piece $n/large && echo $n
                 done 2>/dev/null | tee -a /dev/shm/done | wc -l"
            ))
        };
        assert_eq!(write("12")?, "12");
        on_host(&format!(
            "fallocate -l 1G {host:?}/a 2>&1 || ! cat /dev/zero 2>&1 >{host:?}/b"
        ))?;
        assert_ne!(write("13 24")?, "12");
        container.sh(&format!(
            "set -e; cd {top}; sync -f .; for n in $(cat /dev/shm/done); do
                 dd if=$n/large iflag=direct bs=1M 2>/dev/null | cmp - /dev/shm/piece
                 test $(dd if=$n/small iflag=direct bs=4k 2>/dev/null) = $n
             done; rm /dev/shm/done"
        ))?;
    }
    container.stop()?;
    cri.remove_all_pods()?;
    on_host(&format!("e2fsck -fn {volume:?}/.squeezy-scratch-disk/ext4"))?;
    let console = logs::console("k8s.io/default")?;
    for complaint in ["I/O error", "space allocation", "EXT4-fs"] {
        assert!(!console.contains(complaint), "{console}");
    }
    Ok(())
}

#[test]
fn two_disks_that_fill_the_host_together_lose_nothing() -> Result<()> {
    let cri = Cri::start()?;
    cri.node.set_config("vm.scratch_disk = 'all'")?;
    let pod = cri.pod("pod").run()?;
    on_host(&format!(
        "mount --mkdir -t tmpfs -o size=96m none {:?}",
        pod.path("volumes")
    ))?;
    let script = "head -c 1048576 /large >/piece; cd /v; until [ -e /dev/shm/go ]; do sleep 0.01; done
                  n=0; while cp /piece $n 2>/dev/null; do n=$((n + 1)); done; rm -f $n
                  for file in *; do
                      sync $file && dd if=$file iflag=direct bs=1M 2>/dev/null | cmp - /piece || exit 1
                  done
                  echo $n";
    let start = |name| {
        pod.container(name, script)
            .mount(&pod.volume("empty-dir", name)?, "/v")
            .start()
    };
    let writers = [start("one")?, start("two")?];
    pod.container("go", "touch /dev/shm/go").output()?;
    let mut files = 0;
    for writer in writers {
        assert_eq!(writer.wait()?.exit_code, 0, "{}", writer.log()?);
        files += writer.log()?.parse::<u32>()?;
    }
    assert!((40..96).contains(&files), "{files}");

    // The space comes back even if the container exits at once.
    let volume = pod.volume("empty-dir", "one")?;
    pod.container("clean", "rm /v/*")
        .mount(&volume, "/v")
        .output()?;
    eventually(|| on_host(&format!("test $(du -sm {volume:?} | cut -f1) -le 6"))).map(drop)
}

#[test]
fn an_empty_dir_on_a_disk_is_shared_and_outlasts_its_containers_and_its_vm() -> Result<()> {
    let cri = Cri::start()?;
    cri.node.set_config("vm.scratch_disk = 'all'")?;
    let pod = cri.pod("pod").run()?;
    let volume = pod.volume("empty-dir", "v")?;
    on_host(&format!("chgrp 1000 {volume:?}; chmod 2770 {volume:?}"))?;
    let script = "mkdir -p /v/a/b; echo first >/v/a/b/f; stat -c '%a %g' /v; ls -A /v";
    assert_eq!(
        pod.container("init", script)
            .mount(&volume, "/v")
            .output()?,
        "2770 1000\na"
    );

    let app = pod.container("app", IDLE).mount(&volume, "/v").start()?;
    let part = pod.sub_path(&volume, "a/b", "sidecar")?;
    let sidecar = pod
        .container("sidecar", IDLE)
        .mount_read_only(&part, "/s")
        .start()?;
    app.sh("echo second >>/v/a/b/f; cp /large /v; sync /v/a/b/f /v/large")?;
    assert_eq!(
        sidecar.sh("cat /s/f; ! touch /s/g 2>/dev/null")?,
        "first\nsecond"
    );
    assert!(!volume.join("a/b/f").exists());
    let used: u64 = on_host(&format!("du -sm {volume:?} | cut -f1"))?.parse()?;
    assert!((16..=22).contains(&used), "{used}");

    // The kubelet makes a new sandbox for the same volumes, whatever the config says by then.
    host::signal(cri.node.vm()?.vmm_pid, Signal::SIGKILL)?;
    app.wait()?;
    cri.remove_all_pods()?;
    cri.node.set_config("")?;
    let pod = cri.pod("pod").run()?;
    let again = pod.container("again", "cmp /large /v/large && cat /v/a/b/f");
    assert_eq!(again.mount(&volume, "/v").output()?, "first\nsecond");
    Ok(())
}

#[test]
fn an_empty_dir_that_has_files_keeps_them_and_no_pod_can_plant_a_disk() -> Result<()> {
    let cri = Cri::start()?;
    let pod = cri.pod("pod").run()?;
    let volume = pod.volume("empty-dir", "v")?;
    let script = "cd /v; mkdir .squeezy-scratch-disk; cp /large .squeezy-scratch-disk/ext4
        workload 'set-xattr .squeezy-scratch-disk trusted.overlay.redirect squeezy/scratch-disk' </dev/null";
    let plant = pod
        .container("plant", script)
        .add_capabilities(&["SYS_ADMIN"]);
    assert!(plant.mount(&volume, "/v").output()?.starts_with("error"));
    pod.remove()?;

    cri.node.set_config("vm.scratch_disk = 'all'")?;
    let pod = cri.pod("pod").run()?;
    let look = pod.container(
        "look",
        "cmp /large /v/.squeezy-scratch-disk/ext4 && echo same",
    );
    assert_eq!(look.mount(&volume, "/v").output()?, "same");
    Ok(())
}

#[test]
fn a_disk_that_is_a_symlink_exports_nothing() -> Result<()> {
    let cri = Cri::start()?;
    cri.node.set_config("vm.scratch_disk = 'all'")?;
    let pod = cri.pod("pod").run()?;
    let (volume, precious) = (pod.volume("empty-dir", "v")?, cri.node.path("precious"));
    pod.container("first", "true")
        .mount(&volume, "/v")
        .output()?;
    fs::write(&precious, "precious")?;
    on_host(&format!(
        "ln -sf {precious:?} {volume:?}/.squeezy-scratch-disk/ext4"
    ))?;
    let refused = pod
        .container("second", "true")
        .mount(&volume, "/v")
        .output();
    assert!(refused.unwrap_err().to_string().contains("symbolic links"));
    assert_eq!(fs::read_to_string(precious)?, "precious");
    Ok(())
}
