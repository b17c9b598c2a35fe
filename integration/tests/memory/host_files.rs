//! Volumes on a tmpfs of the host's, as the node's directory is. Their files take the host's memory.

use anyhow::Result;
use squeezy_integration::{Node, Size, on_host};

use crate::KILLED;

const LIMIT: Size = Size::mib(64);

#[test]
fn a_writer_past_its_limit_is_killed_alone() -> Result<()> {
    let node = Node::start()?;
    let volume = node.volume("memory", "rw")?;
    let mut neighbour = node.run("neighbour").limit(LIMIT).workload_with_data()?;
    for (script, on_runc) in [
        (
            "exec dd if=/dev/zero of=/memory/file bs=1M count=2000",
            true,
        ),
        (
            "exec dd if=/dev/zero of=/memory/file bs=1M count=2000",
            false,
        ),
        (
            "exec dd if=/dev/zero of=/memory/file bs=1M count=2000 oflag=direct",
            false,
        ),
        ("exec fallocate -l 2G /memory/file", false),
        (
            "exec 3>/memory/file; rm /memory/file; exec cat /dev/zero >&3",
            false,
        ),
    ] {
        let run = node.run("writer").on_runc(on_runc).limit(LIMIT);
        assert_eq!(run.flags(&volume).sh(script)?.code, KILLED, "{script}");
        let written = node
            .path("memory/file")
            .metadata()
            .map_or(0, |file| file.len());
        assert!(Size::new(written) <= LIMIT, "{script}: {written}");
        on_host(&format!("rm -f {:?}", node.path("memory/file")))?;
        neighbour.ask("verify")?;
    }
    assert_eq!(neighbour.finish()?, 0);
    node.wait_until_empty()
}

#[test]
fn only_what_the_files_take_is_charged() -> Result<()> {
    let node = Node::start()?;
    let volume = node.volume("memory", "rw")?;
    let file = node.path("memory/file");
    on_host(&format!("head -c 200M /dev/zero >{file:?}"))?;
    let mut writer = node.run("a").limit(LIMIT).flags(&volume).workload()?;
    for script in [
        "dd if=/dev/zero of=/memory/file bs=1M count=100 conv=notrunc",
        "for i in 1 2 3; do dd if=/dev/zero of=/memory/again bs=1M count=40; done",
        ": >/memory/again; workload 'touch 40' </dev/null",
        "for i in 1 2 3; do dd if=/dev/zero of=/memory/$i bs=1M count=40; rm /memory/$i; done",
        "truncate -s 1G /memory/sparse
         for i in $(seq 20); do dd if=/dev/zero of=/memory/sparse bs=1M count=5 conv=notrunc; done",
    ] {
        node.exec("a", &format!("set -e; {script}"))?.success()?;
    }
    // The host takes each file away, as from a spool.
    for number in 0..3 {
        writer.ask(&format!("write /memory/spool{number} 40"))?;
        std::fs::remove_file(node.path(&format!("memory/spool{number}")))?;
    }
    node.exec("a", "dd if=/dev/zero of=/memory/kept bs=1M count=32")?
        .success()?;
    assert!(node.container("a")?.charged > Size::mib(32));
    assert_eq!(writer.finish()?, 0);
    node.wait_until_empty()
}

#[test]
fn what_pods_have_left_there_does_not_kill_the_vm() -> Result<()> {
    let node = Node::start()?;
    let volume = node.volume("memory", "rw")?;
    let mut neighbour = node
        .run("neighbour")
        .limit(Size::mib(8))
        .workload_with_data()?;
    for number in 0..16 {
        let run = node.run("writer").limit(LIMIT).flags(&volume);
        run.sh(&format!("fallocate -l 56M /memory/{number}"))?
            .success()?;
    }
    let mut large = node.run("large").limit(Size::mib(256)).workload()?;
    large.ask("touch-huge 240")?;
    neighbour.ask("verify").map(drop)
}

#[test]
fn many_small_files_count_until_the_host_removes_them() -> Result<()> {
    let node = Node::start()?;
    let volume = node.volume("memory", "rw")?;
    let run = |id, mib| node.run(id).limit(Size::mib(mib)).flags(&volume);
    let mut writer = run("a", 16).workload()?;
    writer.ask("many create /memory 1500")?;
    on_host(&format!("rm {:?}/*", node.path("memory")))?;
    writer.ask("touch 10")?;
    let script = "exec workload 'many create /memory 10000'";
    assert_eq!(run("b", 8).sh(script)?.code, KILLED);
    writer.ask("verify").map(drop)
}

#[test]
fn a_writer_that_filled_the_vm_leaves_room_for_the_next_pod() -> Result<()> {
    let node = Node::with_config("vm.max_memory = '256Mi'")?;
    let volume = node.volume("memory", "rw")?;
    let mut idle = node
        .run("idle")
        .limit(LIMIT)
        .flags(&volume)
        .workload_with_data()?;
    let writer = node.run("writer").flags(&volume);
    assert_eq!(writer.sh("exec cat /dev/zero >/memory/file")?.code, KILLED);
    node.run("next")
        .limit(LIMIT)
        .sh("exec workload 'touch 30'")?
        .success()?;
    idle.ask("verify").map(drop)
}
