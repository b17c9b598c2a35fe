//! What a program sees of the file system itself: inode numbers, flags and direct I/O.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use anyhow::Result;
use squeezy_integration::cri::Cri;
use squeezy_integration::{Node, Output, built, on_host};

use crate::{IDLE, small_disk, with_host_programs};

#[test]
fn a_roots_inode_numbers_are_small_and_unique_and_outlast_a_copy_up_and_the_cache() -> Result<()> {
    let cri = Cri::start()?;
    for disks in ["roots", "none"] {
        cri.node.set_config(&format!(
            "vm.scratch_disk = '{disks}'\nsecurity.privileged_pools = ['k8s.io/*']"
        ))?;
        let pod = cri.pod(disks).run()?;
        let container = pod
            .container("app", IDLE)
            .add_capabilities(&["SYS_ADMIN"])
            .start()?;
        container.sh("mkdir /new; cd /new; touch $(seq 300)")?;
        let all = container.sh("stat -c %i / /bin /bin/* /etc /etc/group /opaque/* /new /new/*")?;
        let numbers = all
            .lines()
            .map(str::parse)
            .collect::<Result<BTreeSet<u32>, _>>()?;
        assert_eq!(numbers.len(), all.lines().count());

        let before = container.sh("stat -c %i /etc/group /etc/passwd /bin/yes /etc")?;
        container.sh("echo >>/etc/group && mv /etc/passwd /bin/yes /new")?;
        for step in [
            "",
            "sync; mount -o remount,bind,rw /proc/sys; echo 2 >/proc/sys/vm/drop_caches",
        ] {
            container.sh(step)?;
            let after = container.sh("stat -c %i /etc/group /new/passwd /new/yes /etc")?;
            assert_eq!(after, before, "{disks}: {step}");
            let listed = "workload 'wrong-inodes /new' 'wrong-inodes /bin' 'wrong-inodes /opaque'";
            assert_eq!(
                container.sh(&format!("{listed} </dev/null"))?,
                "ok \nok \nok"
            );
        }
    }
    Ok(())
}

#[test]
fn a_32_bit_program_can_list_a_directory() -> Result<()> {
    let node = Node::start()?;
    let dir = small_disk(&node, "v", 8)?;
    on_host(&format!("cd {dir:?}; mkdir d; cd d; touch $(seq 500)"))?;
    let run = node.run("a").mount(&dir, "/v", "rbind:ro");
    let listed = run.sh("workload 'count-as-i386 /v/d' 'count-as-i386 /opaque'")?;
    assert_eq!(listed.success()?, "ok 502\nok 3");
    Ok(())
}

#[test]
fn direct_io_is_direct_on_the_host_too() -> Result<()> {
    let node = Node::start()?;
    let dir = small_disk(&node, "v", 64)?;
    let script = "cd /v; dd if=/large of=cached bs=1M count=4 && dd if=/large of=direct bs=1M count=4 oflag=direct &&
                  dd if=direct bs=64k iflag=direct | cmp - cached &&
                  echo odd >odd && dd if=odd bs=4k iflag=direct";
    let run = node.run("a").mount(&dir, "/v", "rbind:rw");
    assert_eq!(run.sh(script)?.success()?, "odd");
    let mut workload = Command::new(built("guest/squeezy-workload")?);
    workload.args(["cached", "direct"].map(|name| format!("cached {}/{name}", dir.display())));
    assert_eq!(Output::of(&workload, b"")?.success()?, "ok 1024\nok 0");
    Ok(())
}

#[test]
fn lsattr_and_chattr_are_as_on_runc() -> Result<()> {
    let node = Node::start()?;
    let dir = small_disk(&node, "v", 8)?;
    let script = "cd /v; PATH=/usr/bin; try() { sh -c \"$*\" 2>&1 | grep -o 'not permitted\\|Read-only' | uniq; }
        rm -rf d; mkdir d; echo one >d/f; chattr +d d d/f; lsattr -d d d/f
        try chattr +A /ro/d/f; try chattr +i d/f; try 'echo two >d/f'; try chattr -i +a d/f
        try 'echo three >>d/f'; try 'echo four >d/f'; flock d/f cat d/f; lsattr d/f; try chattr -a d/f";
    for capability in ["CAP_CHOWN", "CAP_LINUX_IMMUTABLE"] {
        let output = |on_runc| {
            let run = node
                .run("a")
                .on_runc(on_runc)
                .flags(&["--cap-add", capability]);
            let run = run
                .mount(&dir, "/v", "rbind:rw")
                .mount(&dir, "/ro", "rbind:ro");
            with_host_programs(run).sh(script)?.success()
        };
        let expected = output(true)?;
        assert!(expected.starts_with("------d"), "{expected}");
        assert_eq!(output(false)?, expected, "{capability}");
    }
    assert!(fs::metadata(dir.join("d/f"))?.is_file());
    node.wait_until_empty()
}
