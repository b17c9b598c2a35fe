//! Something runs out, on the host or in a pod.

use std::fs;

use anyhow::{Result, ensure};
use squeezy_integration::{Node, Session, Size, eventually, host, on_host};

/// Runs a script on the host when dropped.
struct Undo(&'static str);

impl Drop for Undo {
    fn drop(&mut self) {
        on_host(self.0).unwrap();
    }
}

#[test]
fn a_full_host_refuses_new_containers_and_vms_by_name() -> Result<()> {
    let node = Node::start()?;
    let mut neighbour = node.run("neighbour").workload()?;
    let meminfo = node.path("meminfo");
    fs::write(&meminfo, "MemAvailable: 4096 kB\n")?;
    // Only Squeezy's own part of /run is full.
    let full_disk = "d=$(echo /run/squeezy/vms/*); mount -t tmpfs -o size=4k full /mnt
                     ! cat /dev/zero >/mnt/filler; ln -s /mnt/more $d/new";
    for (fault, undo, cause) in [
        (
            &*format!("mount --bind {meminfo:?} /proc/meminfo"),
            "umount /proc/meminfo",
            "the host's memory is full",
        ),
        (full_disk, "umount /mnt", "No space left on device"),
    ] {
        on_host(fault)?;
        let _undo = Undo(undo);
        let refused = node.run("a").sh("true")?;
        assert!(refused.stderr.contains(cause), "{refused:?}");
        neighbour.ask("verify")?;
    }
    on_host(&format!("mount --bind {meminfo:?} /proc/meminfo"))?;
    let undo = Undo("umount /proc/meminfo");
    let refused = node
        .run("a")
        .annotation("io.containerd.squeezy.pool", "b")
        .sh("true")?;
    assert!(
        refused.stderr.contains("the host's memory is full"),
        "{refused:?}"
    );
    drop(undo);

    node.run("a").sh("true")?.success()?;
    assert_eq!(neighbour.finish()?, 0);
    node.wait_until_empty()
}

#[test]
fn a_full_disk_is_the_writers_error() -> Result<()> {
    let node = Node::start()?;
    let volume = node.volume("disk", "rw")?;
    on_host(&format!(
        "mount -t tmpfs -o size=1m disk {:?}",
        node.path("disk")
    ))?;
    let mut writer = node.run("a").flags(&volume).workload()?;
    let error = writer.ask("write /disk/file 2").unwrap_err();
    assert!(
        error.to_string().contains("No space left on device"),
        "{error}"
    );
    node.run("b").sh("echo >/file")?.success().map(drop)
}

#[test]
fn a_fork_bomb_a_log_flood_and_a_full_tmpfs_leave_the_others_answering() -> Result<()> {
    let node = Node::with_config("vm.max_memory = '2Gi'\nvm.shared_memory = '160Mi'")?;
    let mut neighbour = node.run("neighbour").workload()?;
    let vm = node.vm()?.vmm_pid;
    let mut bomb = Session::start(node.run("bomb").command(&["workload", "bomb"]))?;
    // The pod's 1,280 tasks, less the first.
    assert_eq!(bomb.answer()?, "1279");
    node.run("flood")
        .flags(&["--log-uri", "file:///dev/null"])
        .detach(&["yes"])?;
    let mut filler = node.run("filler").limit(Size::mib(256)).workload()?;
    assert!(filler.ask("write /dev/shm/file 100").is_err());

    neighbour.ask("touch 16")?;
    assert_eq!(node.exec("neighbour", "echo here")?.success()?, "here");
    assert_eq!(node.run("new").sh("echo here")?.success()?, "here");
    for id in ["bomb", "flood", "filler", "neighbour"] {
        node.remove(id)?;
    }
    node.wait_until_empty()?;
    assert_eq!(node.vm()?.vmm_pid, vm);
    Ok(())
}

#[test]
fn a_removed_image_frees_its_disk_space_while_the_vm_lives() -> Result<()> {
    let node = Node::start()?;
    let used =
        || rustix::fs::statvfs(node.path("")).map(|fs| (fs.f_blocks - fs.f_bfree) * fs.f_bsize);
    node.run("a")
        .sh("cat /large /bin/workload >/dev/null")?
        .success()?;
    let before = used()?;
    node.ctr(&["image", "remove", "--sync", squeezy_integration::IMAGE])?;
    eventually(|| {
        // /large is in the layer, and in its archive.
        ensure!(before.saturating_sub(used()?) > 2 * (16 << 20) && host::vm_dirs().len() == 1);
        Ok(())
    })
}
