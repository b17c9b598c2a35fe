//! Something runs out, on the host or in a pod.

use anyhow::{Result, ensure};
use squeezy_integration::{Node, Session, Size, eventually, host, on_host};

/// ctr ends its message with the status code.
const FULL: &str = "the host's memory is full: 4 MiB is available: failed precondition";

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
    let mut neighbour = node.run("neighbour").workload_with_data()?;
    let meminfo = node.path("meminfo");
    on_host(&format!(
        "sed 's/^MemAvailable:.*/MemAvailable: 4096 kB/' /proc/meminfo >{meminfo:?}"
    ))?;
    // Only the next pod's record finds /run full. The neighbour and its container are 1 and 2.
    let full_disk = "d=$(echo /run/squeezy/vms/*); mount -t tmpfs -o size=4k full /mnt
                     ! cat /dev/zero >/mnt/filler; ln -s /mnt/more $d/pod-3.json.new";
    for (fault, undo, cause) in [
        // This fails one save. It goes first, when no refused pod is still being saved as gone.
        (full_disk, "umount /mnt", "No space left on device"),
        (
            &*format!("mount --bind {meminfo:?} /proc/meminfo"),
            "umount /proc/meminfo",
            FULL,
        ),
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
    assert!(refused.stderr.contains(FULL), "{refused:?}");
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
    let node = Node::with_config("vm.max_memory = '640Mi'")?;
    let mut neighbour = node.run("neighbour").workload()?;
    let vm = node.vm()?.vmm_pid;
    let mut bomb = Session::start(node.run("bomb").command(&["workload", "bomb"]))?;
    // The pod's 2,560 tasks, less the first.
    assert_eq!(bomb.answer()?, "2559");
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

#[test]
fn a_log_that_fails_is_reported_and_its_container_runs_to_its_end() -> Result<()> {
    let node = Node::start()?;
    let run = node.run("a").flags(&["--log-uri", "file:///dev/full"]);
    run.detach(&["seq", "500000"])?;
    assert_eq!(node.tasks()?.wait("a")?, 0);
    node.logged(&["dropping output", "container=a", "No space left"])
}
