//! The page cache.

use std::fs::File;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use squeezy_integration::image::Image;
use squeezy_integration::{Node, Session, Size, TIMEOUT, eventually, on_host, within};

use crate::{wait_until_back, while_the_host_is_short};

/// Makes the sparse file `/data/file`. Returns the flags that mount it.
fn large_file(node: &Node, size: Size) -> Result<[String; 2]> {
    let flags = node.volume("data", "ro")?;
    File::create(node.path("data/file"))?.set_len(size.bytes())?;
    Ok(flags)
}

fn cached(workload: &mut Session, path: &str) -> Result<Size> {
    let pages: u64 = workload.ask(&format!("cached {path}"))?.parse()?;
    Ok(Size::new(pages * 4096))
}

#[test]
fn what_a_replica_read_goes_back_while_another_idles() -> Result<()> {
    const IMAGE: &str = "example.test/model:latest";
    // No cache ages until it has been measured.
    let node = Node::with_config("vm.cache_seconds = 0")?;
    let image = Image::named(IMAGE).file("model", 0o644, vec![1; 160 << 20]);
    node.import(&image, "default")?;
    let replica = |id| node.run(id).image(IMAGE).limit(Size::mib(512));
    let mut idle = replica("idle").workload_with_data()?;
    let before = node.host_memory()?;

    let mut reader = replica("reader").workload()?;
    reader.ask("read /model")?;
    // The image is cached once.
    let held = node.host_memory()? - before;
    idle.ask("read /model")?;
    assert!(held > Size::mib(120) && node.host_memory()? - before < held + Size::mib(40));
    assert_eq!(reader.finish()?, 0);

    // The VM takes the new setting with its next pod.
    node.set_config("vm.cache_seconds = 12")?;
    replica("next").sh("true")?.success()?;

    // A file that is in use stays cached, unless a stall of the host has left it unused too.
    let mut last_read = Instant::now();
    idle.ask("read /etc/passwd")?;
    eventually(|| {
        let has_stayed = cached(&mut idle, "/etc/passwd")? == Size::new(4096);
        assert!(has_stayed || last_read.elapsed() > Duration::from_secs(6));
        last_read = Instant::now();
        idle.ask("read /etc/passwd")?;
        ensure!(cached(&mut idle, "/model")? == Size::ZERO);
        Ok(())
    })?;
    // That file keeps few blocks plugged.
    wait_until_back(&node, before, Size::mib(12))?;
    idle.ask("verify").map(drop)
}

#[test]
fn what_an_idle_process_maps_stays_cached() -> Result<()> {
    let (node, size) = (Node::with_config("vm.cache_seconds = 2")?, Size::mib(8));
    let volume = large_file(&node, size)?;
    let mut server = node.run("server").flags(&volume).workload()?;
    let mut observer = node.run("observer").flags(&volume).workload()?;
    server.ask("scan /data/file")?;
    observer.ask("read /large")?;
    let mut wait_until_gone = |path| {
        eventually(|| {
            ensure!(cached(&mut observer, path)? == Size::ZERO);
            cached(&mut observer, "/data/file")
        })
    };
    assert_eq!(wait_until_gone("/large")?, size);
    assert_eq!(server.finish()?, 0);
    wait_until_gone("/data/file").map(drop)
}

#[test]
fn unused_names_go_before_the_cache_and_leave_it_alone() -> Result<()> {
    let node = Node::start()?;
    let volume = large_file(&node, Size::mib(4))?;
    let dir = node.path("data");
    on_host(&format!("cd {dir:?}; seq 1000 | xargs touch"))?;
    let mut workload = node.run("a").flags(&volume).kept_workload()?;
    workload.ask("read /data/file")?;
    let unused = |first: &str| -> Result<u64> {
        let script = format!("{first}; cut -f 2 /proc/sys/fs/dentry-state");
        Ok(node.exec("a", &script)?.success()?.parse()?)
    };
    let most = unused("cd /data; stat $(seq 1000) >/dev/null")?;
    within(TIMEOUT, || {
        std::thread::sleep(Duration::from_secs(1));
        ensure!(unused(":")? + 800 < most);
        Ok(())
    })?;
    assert_eq!(cached(&mut workload, "/data/file")?, Size::mib(4));
    Ok(())
}

#[test]
fn a_large_mapped_file_stays_cached_and_goes_with_its_volume() -> Result<()> {
    let node = Node::with_config("[vm]\nmax_memory = '4Gi'\ncache_seconds = 0")?;
    let mut neighbour = node.run("neighbour").limit(Size::mib(64)).workload()?;
    neighbour.ask("read /large")?;
    let (before, size) = (node.host_memory()?, Size::mib(1536));

    let run = node.run("scanner").limit(Size::mib(3072));
    let mut scanner = run.flags(&large_file(&node, size)?).workload()?;
    scanner.ask("scan /data/file")?;
    assert_eq!(cached(&mut scanner, "/data/file")?, size);
    assert_eq!(cached(&mut neighbour, "/large")?, Size::mib(16));
    assert!(node.container("scanner")?.charged > size);
    assert!(node.vm()?.kinds.cache > size);

    assert_eq!(scanner.finish()?, 0);
    wait_until_back(&node, before, Size::mib(16))
}

#[test]
fn a_limit_bounds_a_containers_cache_and_with_none_the_vm_does() -> Result<()> {
    let node = Node::with_config("[vm]\nmax_memory = '512Mi'\ncache_seconds = 0")?;
    let volume = large_file(&node, Size::mib(512))?;
    let mut neighbour = node.run("neighbour").workload_with_data()?;
    for (limit, least, most) in [(64, 40, 64), (0, 280, 384)] {
        let run = node.run("reader").limit(Size::mib(limit));
        let mut reader = run.flags(&volume).workload()?;
        reader.ask("read /data/file")?;
        let cached = cached(&mut reader, "/data/file")?;
        assert!(
            (Size::mib(least)..Size::mib(most)).contains(&cached),
            "{cached}"
        );
        // Cache gives way.
        neighbour.ask("touch-huge 320")?;
        neighbour.ask("free")?;
        assert_eq!(reader.finish()?, 0);
    }
    neighbour.ask("verify").map(drop)
}

#[test]
fn a_writer_with_no_limit_keeps_its_cache() -> Result<()> {
    let node = Node::with_config("vm.cache_seconds = 0")?;
    let (image, dir) = (node.path("disk.img"), node.path("disk"));
    on_host(&format!(
        "mkfs.ext4 -q {image:?} 400M; mount --mkdir -o loop {image:?} {dir:?}"
    ))?;
    let volume = node.volume("disk", "rw")?;
    let mut writer = node.run("writer").flags(&volume).workload()?;
    let before = node.host_memory()?;
    writer.ask("write /disk/file 288")?;
    assert!(node.vm()?.kinds.cache >= Size::mib(288));
    assert_eq!(writer.finish()?, 0);
    wait_until_back(&node, before, Size::mib(8))
}

#[test]
fn a_host_that_is_short_of_memory_gets_the_cache_at_once() -> Result<()> {
    let node = Node::with_config("vm.cache_seconds = 0")?;
    let volume = large_file(&node, Size::mib(128))?;
    let mut reader = node.run("reader").flags(&volume).workload_with_data()?;
    let before = node.host_memory()?;
    reader.ask("read /data/file")?;
    assert!(node.host_memory()? - before > Size::mib(100));

    while_the_host_is_short(&node, || wait_until_back(&node, before, Size::mib(8)))?;
    eventually(|| node.logged(&["the host is short of memory", "available=\"64 MiB\""]))?;
    reader.ask("verify").map(drop)
}
