//! A pod's memory in its own cgroup on the host.

use std::fs;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use squeezy_integration::cri::{Container, Cri, HostCgroup, Pod};
use squeezy_integration::{Size, eventually, host, on_host};

use crate::IDLE;

fn holding<'a>(pod: &'a Pod, name: &str, mib: u64, score: i64) -> Result<Container<'a>> {
    let script = format!("exec workload 'touch-huge {mib}' pause");
    let spec = pod.container(name, &script);
    let container = spec.resources(|r| r.oom_score_adj = score).start()?;
    container.wait_for_log("ok").map(|_| container)
}

/// Waits until the pod's cgroup on the host shows this usage, to within a tenth or 8 MiB.
fn shows(pod: &Pod, mib: u64) -> Result<()> {
    eventually(|| {
        let usage = pod.cgroup().usage()?.bytes() >> 20;
        ensure!(usage.abs_diff(mib) <= 8.max(mib / 10), "{usage}, not {mib}");
        Ok(())
    })
}

/// The pids of the host's processes that charge guest memory to pods' cgroups, one for each container.
fn payers() -> Vec<i32> {
    let all = host::processes().into_iter();
    let payers = all.filter(|(_, command)| command.starts_with("squeezy-payer"));
    payers.map(|(pid, _)| pid).collect()
}

#[test]
fn it_follows_each_pods_use_and_is_counted_once() -> Result<()> {
    let cri = Cri::start()?;
    let pods = [cri.pod("small").run()?, cri.pod("large").run()?];
    let small = holding(&pods[0], "app", 24, 0)?;
    let vm = HostCgroup::of_process(cri.node.vm()?.vmm_pid)?;
    shows(&pods[0], 24)?;
    let before = [vm.usage()?, HostCgroup::of_all_pods().usage()?];

    let large = holding(&pods[1], "app", 400, 0)?;
    shows(&pods[1], 400)?;
    assert!(vm.usage()? - before[0] < Size::mib(48));
    let added = HostCgroup::of_all_pods().usage()? - before[1];
    assert!((Size::mib(390)..Size::mib(480)).contains(&added), "{added}");

    // What is in a tmpfs outlives its container, and a new supervisor changes nothing.
    cri.node.kill_supervisor(Signal::SIGKILL)?;
    large.sh("workload 'write /dev/shm/file 48' </dev/null")?;
    shows(&pods[1], 448)?;
    large.stop()?;
    shows(&pods[1], 48)?;
    shows(&pods[0], 24)?;
    small.sh("true")?;

    let dirs = pods.each_ref().map(|pod| pod.cgroup().dir("memory"));
    cri.remove_all_pods()?;
    cri.node.wait_until_empty()?;
    assert_eq!(payers(), [0; 0]);
    let find = format!("find {:?} {:?} -mindepth 1 -type d", dirs[0], dirs[1]);
    assert_eq!(on_host(&find)?, "");
    Ok(())
}

#[test]
fn a_pod_at_its_limit_gets_its_own_oom_kill() -> Result<()> {
    let cri = Cri::start()?;
    let pod = cri.pod("pod").run()?;
    // With no overhead, and with blocks plugged for both heap and cache.
    pod.cgroup().set_limit(Size::mib(64))?;
    let script = "workload 'write /file 60' 'touch 56' verify 'touch 64' </dev/null";
    let hog = pod.container("hog", script).limit(Size::mib(64)).start()?;
    let status = hog.wait()?;
    assert_eq!((status.exit_code, &*status.reason), (137, "OOMKilled"));
    let log = hog.log()?;
    assert!(
        log.matches("ok").count() == 3 && !log.contains("node"),
        "{log}"
    );
    holding(&pod, "next", 32, 0)?;
    shows(&pod, 32)
}

#[test]
fn the_hosts_oom_killer_takes_the_hog_whoever_asks_and_kubepods_is_never_written() -> Result<()> {
    let cri = Cri::start()?;
    let pods = [cri.pod("ours").run()?, cri.pod("hog").run()?];
    let plain = cri.pod("plain").on("runc").run()?;
    let witness = holding(&pods[0], "app", 32, 900)?;
    // The host's OOM killer takes these next, if the VM needs a page while it kills the hog.
    let asker = holding(&plain, "asker", 32, 1000)?;
    holding(&plain, "bystander", 32, 1000)?;
    let all = HostCgroup::of_all_pods();
    let is_killed = |hog: Container| {
        let status = hog.wait()?;
        assert_eq!((status.exit_code, &*status.reason), (137, "OOMKilled"));
        hog.wait_for_log("the node is full").map(drop)
    };

    let hog = holding(&pods[1], "idle", 400, 1000)?;
    shows(&pods[1], 400)?;
    all.set_limit(all.usage()?.round_up(Size::mib(2)) + Size::mib(64))?;
    let writes = inotify::init(CreateFlags::NONBLOCK)?;
    inotify::add_watch(&writes, all.dir("memory"), WatchFlags::CLOSE_WRITE)?;
    asker.try_sh("workload 'touch-huge 256' </dev/null")?;
    is_killed(hog)?;

    let hog = pods[1].container("greedy", "exec workload 'touch 900' pause");
    is_killed(hog.resources(|r| r.oom_score_adj = 1000).start()?)?;
    assert_eq!(rustix::io::ioctl_fionread(&writes)?, 0);
    ensure!(pods[0].is_ready()? && pods[1].is_ready()?);
    witness.sh("true").map(drop)
}

#[test]
fn a_heap_that_pushes_out_the_pods_cache_takes_its_place() -> Result<()> {
    let cri = Cri::start()?;
    let pod = cri.pod("pod").run()?;
    pod.cgroup().set_limit(Size::mib(136))?;
    let app = pod.container("app", IDLE).limit(Size::mib(128)).start()?;
    assert_eq!(app.sh("workload 'write /file 160' </dev/null")?, "ok");
    app.sh("workload 'touch-huge 100' pause >/tmp/log 2>&1 &
            until grep -q ok /tmp/log; do sleep 1; done; rm /file")?;
    shows(&pod, 104)
}

#[test]
fn cache_gives_way_at_the_limit_of_all_pods() -> Result<()> {
    let cri = Cri::start()?;
    let pod = cri.pod("pod").run()?;
    let app = pod.container("app", IDLE).start()?;
    app.sh("workload 'write /file 128' </dev/null; sync")?;
    shows(&pod, 128)?;
    let all = HostCgroup::of_all_pods();
    all.set_limit(all.usage()? + Size::mib(64))?;
    shows(&pod, 0)?;
    app.sh("true").map(drop)
}

#[test]
fn vms_that_meet_a_shortage_together_cure_it_once() -> Result<()> {
    let cri = Cri::start()?;
    cri.node.set_config("vm.cache_seconds = 0")?;
    let pods = ["a", "b", "c"].map(|name| cri.pod(name).in_namespace(name).run());
    let pods = pods.into_iter().collect::<Result<Vec<_>>>()?;
    for pod in &pods {
        let app = pod.container("app", IDLE).start()?;
        app.sh("workload 'write /file 256' </dev/null; sync")?;
        shows(pod, 256)?;
    }
    let supervisors = Vec::from_iter(cri.node.vms()?.iter().map(|vm| vm.supervisor_pid));
    let signal = |signal| (supervisors.iter()).try_for_each(|pid| host::signal(*pid, signal));
    let held = || {
        pods.iter()
            .map(|pod| pod.cgroup().usage())
            .sum::<Result<Size>>()
    };

    // A host of 4 GiB is short below 256 MiB, until it has 512.
    let _small = host::Meminfo::with(&cri.node, "MemTotal", Size::mib(4096))?;
    let (all, before) = (HostCgroup::of_all_pods(), held()?);
    signal(Signal::SIGSTOP)?;
    all.set_limit(all.working_set()? + Size::mib(240))?;
    signal(Signal::SIGCONT)?;
    let log = ["dropped cache, since the host is short"];
    eventually(|| {
        ensure!(all.limit()? - all.working_set()? >= Size::mib(500));
        cri.node.logged(&log)
    })?;
    let dropped = before - held()?;
    assert!(dropped < Size::mib(400), "{dropped}");
    Ok(())
}

#[test]
fn a_pod_grows_though_nobody_pays() -> Result<()> {
    let cri = Cri::start()?;
    let pod = cri.pod("pod").run()?;
    // No exec works while the shim is stopped, so files in a volume tell the container when to go on.
    let gates = pod.volume("csi", "gates")?;
    let script = format!(
        "after() {{ until [ -e /gates/$1 ]; do sleep .1; done; }}
         after grow; after shrink | workload 'touch-huge 200' verify; echo done; {IDLE}"
    );
    let app = pod.container("app", &script).mount(&gates, "/gates");
    let app = app.start()?;
    let (vm, shim) = (cri.node.vm()?, pod.shim()?);
    host::suspend(shim)?;
    let resident = |is_wanted: fn(Size) -> bool| {
        eventually(|| {
            let resident = host::resident(&vm.partitions_file)?;
            ensure!(is_wanted(resident), "{resident}");
            Ok(())
        })
    };
    fs::write(gates.join("grow"), "")?;
    resident(|size| size > Size::mib(100))?;
    fs::write(gates.join("shrink"), "")?;
    resident(|size| size < Size::mib(32))?;
    host::signal(shim, Signal::SIGCONT)?;
    let log = app.wait_for_log("done")?;
    assert_eq!(log.matches("ok").count(), 2, "{log}");

    // The shim now hears of blocks that have been unplugged again. Charging them to the pod must
    // not allocate their pages.
    holding(&pod, "next", 64, 0)?;
    shows(&pod, 64)?;
    let vm = cri.node.vm()?;
    assert!(vm.partitions_resident <= vm.plugged, "{vm:?}");

    let mut payers = payers().into_iter();
    let of_pause = payers.next().context("no payer")?;
    payers.try_for_each(|payer| host::signal(payer, Signal::SIGKILL))?;
    eventually(|| cri.node.logged(&["may not show all of its memory"]))?;
    let said = app.sh("workload 'touch-huge 64' verify </dev/null")?;
    assert_eq!(said.matches("ok").count(), 2, "{said}");

    // systemd removes the pod's scope with its last payer. So the sandbox stops being ready, and
    // the kubelet makes the pod anew.
    ensure!(pod.is_ready()?);
    host::signal(of_pause, Signal::SIGKILL)?;
    eventually(|| (!pod.is_ready()?).then_some(()).context("it is ready"))
}
