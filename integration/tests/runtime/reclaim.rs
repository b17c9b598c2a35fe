//! Memory goes back to the host, as the host measures it.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Result, ensure};
use squeezy_integration::{Node, Session, Size, eventually, host};

use crate::counter;

fn addresses(answer: &str) -> BTreeSet<u64> {
    answer
        .split_whitespace()
        .map(|block| block.parse().unwrap())
        .collect()
}

fn ask_all(sessions: &mut [Session], command: &str) -> Result<Vec<String>> {
    sessions
        .iter_mut()
        .try_for_each(|session| session.send(command))?;
    sessions.iter_mut().map(Session::answer).collect()
}

#[test]
fn the_middle_container_exits_and_exactly_its_blocks_go() -> Result<()> {
    let node = Node::start()?;
    let start = |id| {
        node.run(id)
            .limit(Size::mib(320))
            .auditable()
            .kept_workload()
    };
    let mut all = [start("left")?, start("middle")?, start("right")?];
    ask_all(&mut all, "share 256")?;
    let used: Vec<_> = ask_all(&mut all, "blocks")?
        .iter()
        .map(|a| addresses(a))
        .collect();
    let migrations = || counter(&node, "left", "/proc/vmstat", "pgmigrate_success");
    let migrated = migrations();
    let owned = addresses(&all[1].ask("extents")?);
    let neighbours = &addresses(&all[0].ask("extents")?) | &addresses(&all[2].ask("extents")?);
    let (before, blocks_before) = (node.host_memory()?, host::resident_blocks(&node.vm()?)?);

    // The task is not deleted: the exit alone must do it.
    node.kill("middle")?;
    node.unplugged("middle")?;

    let returned = before - node.host_memory()?;
    assert!(
        returned.bytes() >= Size::mib(256).bytes() * 97 / 100,
        "{returned}"
    );
    let left = host::resident_blocks(&node.vm()?)?;
    assert!(used[1].len() >= 128 && used[1].is_subset(&blocks_before));
    assert!(used[1].is_disjoint(&left));
    assert!(used[0].is_subset(&left) && used[2].is_subset(&left));
    // A neighbour may give back a block that an exec has finished with.
    assert!((&(&blocks_before - &left) - &neighbours).is_subset(&owned));
    assert!(owned.is_disjoint(&neighbours));
    assert_eq!(migrations(), migrated);
    all[0].ask("verify")?;
    all[2].ask("verify").map(drop)
}

#[test]
fn every_anonymous_page_is_in_the_partition() -> Result<()> {
    let node = Node::start()?;
    let mut neighbour = node.run("other").auditable().workload()?;
    let mut first = node.run("a").limit(Size::mib(256)).auditable().workload()?;
    let audit = |session: &mut Session| -> Result<String> {
        session.ask("touch 16")?;
        session.ask("touch-huge 16")?;
        let answer = session.ask("audit")?;
        let (partition, pages) = answer.split_once(' ').unwrap();
        ensure!(pages.parse::<u32>()? > 8192, "only {pages} pages");
        Ok(partition.into())
    };
    let partition = audit(&mut first)?;
    first.ask("fork")?;
    assert_eq!(audit(&mut first)?, partition);
    let mut exec = Session::start(node.exec_command("a", &["sh", "-c", "workload; true"]))?;
    assert_eq!(audit(&mut exec)?, partition);
    assert_ne!(audit(&mut neighbour)?, partition);
    Ok(())
}

#[test]
fn one_exits_as_an_equal_one_starts_many_times_over() -> Result<()> {
    let node = Node::start()?;
    let run = |round: u32| {
        node.run(&format!("c{round}"))
            .limit(Size::mib(64))
            .auditable()
    };
    let mut partitions = BTreeSet::new();
    let mut current = run(0).workload()?;
    for round in 1..=20 {
        let next = Session::start(run(round).flags(&["--rm"]).command(&["workload"]))?;
        std::thread::sleep(Duration::from_millis(u64::from(round) * 20));
        assert_eq!(current.finish()?, 0);
        current = next;
        current.ask("touch 48")?;
        partitions.insert(current.ask("audit")?.split(' ').next().map(String::from));
    }
    assert_eq!(current.finish()?, 0);
    assert_eq!(partitions.len(), 20);
    node.wait_until_empty()
}

#[test]
fn memory_freed_while_running_goes_back() -> Result<()> {
    let node = Node::start()?;
    let mut workload = node.run("a").limit(Size::mib(512)).workload()?;
    workload.ask("touch 16")?;
    workload.ask("touch 256")?;
    assert!(node.vm()?.partitions_resident > Size::mib(272));
    workload.ask("free")?;
    eventually(|| {
        let resident = node.vm()?.partitions_resident;
        ensure!(resident < Size::mib(32), "{resident}");
        Ok(())
    })?;
    workload.ask("verify").map(drop)
}

#[test]
fn a_pods_other_memory_goes_back_though_pods_were_interleaved() -> Result<()> {
    // Cache never ages here, so only the pod's exit can give it back.
    let node = Node::with_config("vm.cache_seconds = 0")?;
    std::fs::create_dir(node.path("volume"))?;
    let volume = format!(
        "type=bind,src={},dst=/volume,options=rbind",
        node.path("volume").display()
    );
    let start = |id| node.run(id).flags(&["--mount", &volume]).workload();
    let mut pods = [start("goes")?, start("stays")?];
    let empty = node.host_memory()?;
    for path in ["/dev/shm/file", "/run/file", "/file"] {
        ask_all(&mut pods, &format!("write {path} 48"))?;
    }
    pods[0].ask("write /volume/file 48")?;
    let full = node.host_memory()?;
    assert!(full - empty > Size::mib(7 * 44), "{empty} to {full}");

    assert_eq!(pods[0].finish()?, 0);
    eventually(|| {
        let returned = full - node.host_memory()?;
        ensure!(returned >= Size::mib(4 * 48 * 9 / 10), "{returned}");
        Ok(())
    })?;
    assert_eq!(
        node.exec("stays", "wc -c </dev/shm/file")?.success()?,
        (48 << 20).to_string()
    );
    Ok(())
}

#[test]
fn a_containers_exit_leaves_its_pods_tmpfs_alone() -> Result<()> {
    let node = Node::start()?;
    // What CRI makes for a pod.
    std::fs::create_dir_all(node.path("sandboxes/pod"))?;
    let shm = host::HugeTmpfs::mount(node.path("sandboxes/pod/shm"))?;
    let mount = format!(
        "type=bind,src={},dst=/dev/shm,options=rbind",
        shm.0.display()
    );
    let member = |id, kind| {
        let run = node
            .run(id)
            .annotation("io.kubernetes.cri.container-type", kind);
        run.annotation("io.kubernetes.cri.sandbox-id", "pod")
            .flags(&["--mount", &mount])
    };
    let mut pause = member("pod", "sandbox").workload()?;

    let write = "head -c 32m /dev/urandom >/dev/shm/file; md5sum /dev/shm/file";
    let sum = member("writer", "container")
        .limit(Size::mib(64))
        .sh(write)?
        .success()?;
    assert!(node.vm()?.partitions_resident >= Size::mib(32));
    let reader = member("reader", "container").limit(Size::mib(16));
    assert_eq!(reader.sh("md5sum /dev/shm/file")?.success()?, sum);
    assert_eq!(shm.0.read_dir()?.count(), 0);

    assert_eq!(pause.finish()?, 0);
    node.wait_until_empty()
}
