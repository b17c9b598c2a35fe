//! Memory limits: going over them, changing them, and having none.

use anyhow::{Result, ensure};
use serde_json::json;
use squeezy_integration::{Node, Size, eventually};

use crate::counter;

#[test]
fn a_container_over_its_limit_is_killed_alone() -> Result<()> {
    let node = Node::start()?;
    let mut neighbour = node.run("neighbour").limit(Size::mib(256)).workload()?;
    neighbour.ask("touch 200")?;
    for script in [
        "exec workload 'touch 100'",
        "exec workload 'touch-huge 100'",
        "exec workload 'write /dev/shm/a 60'",
    ] {
        assert_eq!(
            node.run("hog").limit(Size::mib(48)).sh(script)?.code,
            137,
            "{script}"
        );
    }
    neighbour.ask("verify")?;
    node.run("next").sh("true")?.success().map(drop)
}

#[test]
fn any_limit_starts_and_costs_nothing_until_it_is_used() -> Result<()> {
    let node = Node::with_config("vm.max_memory = '1Gi'")?;
    let mut running = Vec::new();
    for (index, limit) in ["6Mi", "100M", "129Mi", "5Gi", "1Ti"]
        .into_iter()
        .enumerate()
    {
        let (id, limit) = (format!("c{index}"), limit.parse::<Size>()?);
        let mut workload = node.run(&id).limit(limit).workload()?;
        workload.ask("touch 2")?;
        assert_eq!(node.container(&id)?.limit, Some(limit));
        running.push(workload);
    }
    eventually(|| {
        let plugged = node.vm()?.plugged;
        ensure!(plugged <= Size::mib(5 * 8), "{plugged}");
        Ok(())
    })?;
    assert!(counter(&node, "c4", "/proc/vmstat", "nr_memmap_pages") * 4096 <= 4 << 20);
    Ok(())
}

#[test]
fn a_limit_that_is_too_low_to_start_is_named() -> Result<()> {
    let node = Node::start()?;
    for bytes in [4096, 100_000] {
        let said = node.run("a").limit(Size::new(bytes)).sh("true")?.stderr;
        assert!(said.contains("is the memory limit too low?"), "{said}");
    }
    node.run("a").sh("true")?.success().map(drop)
}

#[test]
fn the_guest_shows_max_memory_as_its_ram() -> Result<()> {
    let node = Node::with_config("[vm]\nmax_memory = '64Gi'\nsysctls.vm.overcommit_memory = 0")?;
    let mut workload = node.run("a").limit(Size::mib(64)).workload()?;
    for key in ["MemTotal:", "MemAvailable:"] {
        let gib = counter(&node, "a", "/proc/meminfo", key) >> 20;
        assert!((63..=64).contains(&gib), "{key} {gib} GiB");
    }
    let of_node = "awk '/MemTotal/ { print $4 }' /sys/devices/system/node/node0/meminfo";
    let total = counter(&node, "a", "/proc/meminfo", "MemTotal:");
    assert_eq!(node.exec("a", of_node)?.success()?, total.to_string());
    workload.ask("map 60000")?;
    assert!(workload.ask("map 70000").is_err());
    Ok(())
}

#[test]
fn with_no_limit_it_grows_until_the_vm_is_full_and_is_told_why() -> Result<()> {
    let node = Node::with_config("vm.max_memory = '1Gi'")?;
    let mut smaller = node.run("smaller").workload()?;
    smaller.ask("touch-huge 300")?;

    let output = node.run("asker").sh("exec workload 'touch-huge 700'")?;
    assert_eq!(output.code, 137);
    assert!(
        output.stderr.contains("the VM is full") && output.stderr.contains("max_memory (1 GiB)")
    );
    smaller.ask("verify")?;
    assert_eq!(smaller.finish()?, 0);
    node.run("asker")
        .sh("exec workload 'touch-huge 700'")?
        .success()
        .map(drop)
}

#[test]
fn the_log_says_that_a_full_vm_killed_a_child() -> Result<()> {
    let node = Node::with_config("vm.max_memory = '512Mi'")?;
    let script = "workload 'touch-huge 300' 'touch-huge 300'; echo $?";
    assert!(node.run("parent").sh(script)?.success()?.ends_with("137"));
    eventually(|| node.logged(&["the VM is full", "container=parent"])).map(drop)
}

#[test]
fn resizes_in_place() -> Result<()> {
    let node = Node::start()?;
    let tasks = node.tasks()?;
    let mut workload = node.run("a").limit(Size::mib(32)).workload()?;
    tasks.set_limit("a", Size::mib(512))?;
    workload.ask("touch 16")?;
    workload.ask("touch 300")?;

    let granted = node.vm()?.granted;
    let error = format!("{:#}", tasks.set_limit("a", Size::mib(64)).unwrap_err());
    assert!(
        error.contains("cannot lower the memory limit to 64 MiB"),
        "{error}"
    );
    assert_eq!(node.container("a")?.limit, Some(Size::mib(512)));
    workload.ask("touch 100")?;
    workload.ask("verify")?;

    workload.ask("free")?;
    workload.ask("free")?;
    tasks.set_limit("a", Size::mib(64))?;
    assert!(node.vm()?.granted < granted);
    workload.ask("verify")?;
    workload.send("touch 64")?;
    assert_eq!(workload.wait()?, 137);
    node.wait_until_empty()
}

#[test]
fn a_small_vm_gives_huge_pages() -> Result<()> {
    let node = Node::with_config("vm.max_memory = '1Gi'")?;
    let mut workload = node.run("a").workload()?;
    workload.ask("touch-huge 64")?;
    let huge = crate::counter(&node, "a", "/proc/1/smaps_rollup", "AnonHugePages:");
    assert!(huge >> 10 >= 62, "{huge} KiB");
    Ok(())
}

#[test]
fn minus_one_is_no_limit_and_zero_changes_nothing() -> Result<()> {
    let node = Node::start()?;
    let tasks = node.tasks()?;
    let all = |n: i64| {
        json!({"memory": {"limit": n, "swap": n, "reservation": n}, "pids": {"limit": n},
               "cpu": {"quota": n, "period": 0}})
    };
    let cgroups = ["--mount", "type=cgroup,src=cgroup,dst=/sys/fs/cgroup"];
    node.run("a")
        .flags(&cgroups)
        .create(&["workload", "pause"])?;
    tasks.edit_spec("a", |spec| spec["linux"]["resources"] = all(-1))?;
    tasks.create("a", &node.path("log"))?;
    tasks.start("a")?;
    let read = "cd /sys/fs/cgroup; echo $(cat memory.max pids.max cpu.max)";
    let limits = || node.exec("a", read)?.success();
    assert_eq!(limits()?, "max max max 100000");

    let some =
        json!({"memory": {"limit": 32 << 20}, "pids": {"limit": 9}, "cpu": {"quota": 90000}});
    for resources in [some, all(0)] {
        tasks.update("a", &resources)?;
        assert_eq!(limits()?, "33554432 9 90000 100000");
    }
    tasks.update("a", &all(-1))?;
    assert_eq!(limits()?, "max max max 100000");
    assert_eq!(node.container("a")?.limit, None);
    let touched = node.exec("a", "workload 'touch 100' verify </dev/null | tail -n 1")?;
    assert_eq!(touched.success()?, "ok");
    Ok(())
}

#[test]
fn an_update_leaves_no_device_filter_behind() -> Result<()> {
    let node = Node::start()?;
    node.run("a").detach(&[])?;
    let programs = || {
        let count = node.exec("a", "grep -c bpf_prog_alloc /proc/vmallocinfo")?;
        anyhow::Ok(count.success()?.parse::<u32>()?)
    };
    let before = programs()?;
    for mib in 64..84 {
        node.tasks()?.set_limit("a", Size::mib(mib))?;
    }
    eventually(|| {
        let after = programs()?;
        ensure!(after <= before, "{before} BPF programs became {after}");
        Ok(())
    })
}
