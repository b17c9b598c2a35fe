//! A VM among the node's other pods: its CPUs, its number, and what the node hears of its containers.

use std::fs;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use squeezy_integration::cri::{Cri, HostCgroup};
use squeezy_integration::{IMAGE, Size, built, eventually, host, on_host};

use crate::IDLE;

#[test]
fn a_vm_has_the_weight_of_its_pods_cgroups() -> Result<()> {
    let cri = Cri::start()?;
    let [a, b] = [cri.pod("a").run()?, cri.pod("b").run()?];
    for (pod, shares) in [(&a, 1024), (&b, 512)] {
        pod.cgroup().set_cpu_shares(shares)?;
        // With pod-level resources, the kubelet gives each container the weight of the pod's limit.
        let spec = pod.container("app", IDLE);
        spec.resources(|r| r.cpu_shares = 8192).start()?;
    }
    let vm = HostCgroup::of_process(cri.node.vm()?.vmm_pid)?;
    assert!(vm.0.starts_with("/kubepods/squeezy-"), "{}", vm.0);
    let has = |shares| eventually(|| vm.has_cpu_shares(shares)?.then_some(()).context("not yet"));
    has(1536)?;
    cri.node.kill_supervisor(Signal::SIGKILL)?;
    b.cgroup().set_cpu_shares(2048)?;
    has(3072)?;
    b.remove()?;
    a.cgroup().set_cpu_shares(2)?;
    has(102)
}

/// What the threads of a process may run on.
fn allowed_cpus(pid: u32) -> Result<String> {
    let lists = "awk '/^Cpus_allowed_list/ { print $2 }'";
    on_host(&format!("{lists} /proc/{pid}/task/*/status | sort -u"))
}

#[test]
fn containerds_own_cpus_and_soft_limit_on_files_bind_no_pod() -> Result<()> {
    let cri = Cri::start()?;
    let (containerd, all) = (cri.node.containerd_pid(), allowed_cpus(1)?);
    let count = on_host("nproc")?.parse::<usize>()?.min(64);
    ensure!(count > 1, "this needs two CPUs");
    let first = all.split([',', '-']).next().context("no CPU")?;
    on_host(&format!(
        "taskset --all-tasks --pid --cpu-list {first} {containerd}
         prlimit --pid {containerd} --nofile=1024:"
    ))?;
    let pod = cri.pod("pod").run()?;
    let app = pod.container("app", IDLE).start()?;
    assert_eq!(app.sh("nproc")?, count.to_string());
    assert_eq!(allowed_cpus(cri.node.vm()?.vmm_pid)?, all);
    let files = procfs::process::Process::new(pod.shim()?)?.limits()?;
    let [soft, hard] = [
        files.max_open_files.soft_limit,
        files.max_open_files.hard_limit,
    ];
    assert_eq!(format!("{soft:?}"), format!("{hard:?}"));
    Ok(())
}

#[test]
fn the_hosts_cpusets_bind_the_vm_and_fail_no_start() -> Result<()> {
    let cri = Cri::start()?;
    cri.node.set_config("vm.cpus = 1")?;
    let pod = cri.pod("pod").run()?;
    let pid = cri.node.vm()?.vmm_pid;
    let has = |wanted: &str| {
        eventually(|| {
            let now = allowed_cpus(pid)?;
            ensure!(now == wanted, "{now}");
            Ok(())
        })
    };
    let all = allowed_cpus(1)?;
    let last = all.rsplit([',', '-']).next().context("no CPU")?;

    let app = pod.container("app", IDLE);
    let app = app.resources(|r| (r.cpuset_cpus, r.cpuset_mems) = (last.into(), "1".into()));
    let app = app.start()?;
    assert_eq!(app.sh("nproc")?, "1");
    has(last)?;
    app.update(|r| r.cpuset_cpus = "0-999".into())?;
    has(&all)?;
    let bad = pod
        .container("bad", IDLE)
        .resources(|r| r.cpuset_cpus = "3-1".into());
    let refusal = bad.start().err().context("it started")?.to_string();
    assert!(refusal.contains("linux.resources.cpu.cpus"), "{refusal}");
    Ok(())
}

#[test]
fn a_namespace_cannot_multiply_its_vms() -> Result<()> {
    let cri = Cri::start()?;
    cri.node.set_config("security.vms_per_namespace = 1")?;
    let split = |name: &str, pool: &str| {
        let annotation = [("io.containerd.squeezy.pool".into(), pool.into())];
        cri.pod(name)
            .edit(|pod| pod.annotations = annotation.into())
    };
    split("b", "b").run()?;
    cri.pod("a").run()?;
    let refusal = split("c", "c").run().err().context("it ran")?.to_string();
    assert!(
        refusal.contains("the limit is 1 for a namespace"),
        "{refusal}"
    );
    split("d", "b").run()?;
    split("e", "c").in_namespace("other").run()?;
    assert_eq!(cri.node.vms()?.len(), 3);
    Ok(())
}

#[test]
fn the_kubelet_is_told_why_a_vm_died() -> Result<()> {
    let cri = Cri::start()?;
    let pod = cri.pod("pod").run()?;
    let log = pod.path("pods/uid/containers/app/0a1b2c3d");
    fs::create_dir_all(log.with_file_name(""))?;
    fs::write(&log, "")?;
    let app = pod.container("app", "echo own >/last; echo ready; exec sleep 999");
    let app = app.mount(&log, "/last").start()?;
    app.wait_for_log("ready")?;
    host::signal(cri.node.vm()?.vmm_pid, Signal::SIGKILL)?;
    app.wait()?;
    let message = fs::read_to_string(log)?;
    assert!(
        message.starts_with("own\nsqueezy: lost the VM") && message.contains("QEMU ended"),
        "{message}"
    );
    Ok(())
}

#[test]
fn metrics_have_cadvisors_names_and_labels() -> Result<()> {
    let cri = Cri::start()?;
    let pod = cri.pod("web").in_namespace("sh\"op").run()?;
    let app = pod.container("app", "sleep 999 & exec workload 'touch 32' pause");
    let app = app.resources(|r| (r.cpu_quota, r.cpu_period, r.cpu_shares) = (20_000, 100_000, 204));
    let app = app.limit(Size::mib(64)).start()?;
    app.wait_for_log("ok")?;
    app.sh("echo 999 >/proc/self/oom_score_adj; workload 'touch 64' </dev/null || :")?;
    app.sh("until grep -q '^throttled_usec [1-9]' /sys/fs/cgroup/cpu.stat; do :; done")?;

    let text = on_host(&format!("{:?} metrics", built("dist/bin/squeezy")?))?;
    let value = |name: &str, labels: &str| {
        let series = format!("container_{name}{{{labels},namespace=\"sh\\\"op\",pod=\"web\"}} ");
        let value = text.lines().find_map(|line| line.strip_prefix(&series));
        anyhow::Ok(
            value
                .with_context(|| format!("no {series} in {text}"))?
                .parse::<f64>()?,
        )
    };
    let (cgroup, id) = (pod.cgroup().0, &app.id);
    let own = format!(r#"container="app",id="{cgroup}/{id}",image="{IMAGE}",name="{id}""#);
    let of_pod = format!(r#"container="",id="{cgroup}",image="",name="""#);
    for (name, expected) in [
        ("spec_memory_limit_bytes", 64 << 20),
        ("spec_cpu_quota", 20_000),
        ("spec_cpu_shares", 204),
        ("oom_events_total", 1),
        ("processes", 2),
    ] {
        assert_eq!(value(name, &own)?, f64::from(expected), "{name}");
    }
    let mib = value("memory_working_set_bytes", &own)? / f64::from(1 << 20);
    assert!((32.0..40.0).contains(&mib), "{mib}");
    assert!(value("cpu_cfs_throttled_seconds_total", &own)? > 0.0);
    let seconds = value("cpu_usage_seconds_total", &own)?;
    assert!(seconds > 0.0 && value("cpu_usage_seconds_total", &of_pod)? > seconds);
    assert_eq!(value("processes", &of_pod)?, 3.0);
    assert!(
        value("memory_working_set_bytes", &of_pod).is_err() && !text.contains("=\"pause\",id=\"/")
    );
    Ok(())
}
