//! What containers use, and what limits it.

use std::ops::Range;

use anyhow::{Context, Result, ensure};
use squeezy_integration::cri::{Container, Cri};
use squeezy_integration::{Size, TIMEOUT, eventually, within};

use crate::IDLE;

pub const SPIN: &str = "echo ready; while :; do :; done";

pub fn cpu_nanos(container: &Container) -> Result<u64> {
    let cpu = container.stats()?.cpu.context("no CPU")?;
    Ok(cpu.usage_core_nano_seconds.context("no usage")?.value)
}

/// Waits until `heavy` has had so many times the CPU time of `light`, over at least a second of
/// `light`'s. Both run [`SPIN`].
///
/// The guest charges a stall of the host to whichever was running, and its scheduler then makes up
/// for that. So the window grows until the ratio is in range, which a wrong weight never reaches.
pub fn wait_for_cpu_ratio(light: &Container, heavy: &Container, times: Range<u64>) -> Result<()> {
    light.wait_for_log("ready")?;
    heavy.wait_for_log("ready")?;
    let before = [cpu_nanos(light)?, cpu_nanos(heavy)?];
    within(TIMEOUT, || {
        let used = [cpu_nanos(light)? - before[0], cpu_nanos(heavy)? - before[1]];
        let wanted = times.start * used[0]..times.end * used[0];
        ensure!(
            used[0] >= 1_000_000_000 && wanted.contains(&used[1]),
            "{used:?}"
        );
        Ok(())
    })
}

fn cgroup_value(container: &Container, file: &str, key: &str) -> Result<u64> {
    let script = format!("awk '/^{key} / {{ print $2 }}' /sys/fs/cgroup/{file}");
    Ok(container.sh(&script)?.parse()?)
}

#[test]
fn stats_are_each_containers_own() -> Result<()> {
    let cri = Cri::start()?;
    let pod = cri.pod("pod").run()?;
    let idle = pod.container("idle", IDLE).start()?;
    let busy = pod.container("busy", "sleep 999 & exec workload 'touch 100' pause");
    let busy = busy.limit(Size::mib(256)).start()?;
    busy.wait_for_log("ok")?;
    // The shell spins for 2 s of CPU time, by /proc's count and not the cgroup's.
    let spin =
        "while [ $(awk '{ print $14 + $15 + $16 + $17 }' /proc/$$/stat) -lt 200 ]; do :; done";
    let before = [cpu_nanos(&busy)?, cpu_nanos(&idle)?];
    busy.sh(spin)?;
    let after = [cpu_nanos(&busy)?, cpu_nanos(&idle)?];
    let millis = [0, 1].map(|index| (after[index] - before[index]) / 1_000_000);
    assert!(millis[0] >= 2000 && millis[1] < millis[0] / 2, "{millis:?}");
    // Neither figure has more than its container's own cgroup has counted.
    for (container, nanos) in [(&busy, after[0]), (&idle, after[1])] {
        let own = cgroup_value(container, "cpu.stat", "usage_usec")?;
        assert!(nanos / 1000 <= own, "{nanos} ns of {own} us");
    }

    let working_set = |container: &Container| -> Result<u64> {
        let memory = container.stats()?.memory.context("no memory")?;
        Ok(memory.working_set_bytes.context("no working set")?.value >> 20)
    };
    assert!((100..110).contains(&working_set(&busy)?));
    assert!(working_set(&idle)? < 5);
    let metrics = ["-n", "k8s.io", "task", "metrics", "--format=json", &busy.id];
    let metrics: serde_json::Value = serde_json::from_str(&cri.node.ctr(&metrics)?)?;
    assert_eq!(metrics["pids"]["current"], 2);
    Ok(())
}

#[test]
fn an_oom_is_always_oomkilled_and_a_sigkill_never() -> Result<()> {
    let cri = Cri::start()?;
    let pod = cri.pod("pod").run()?;
    for round in 0..10 {
        let hog = pod.container(&format!("hog{round}"), "exec workload 'touch 64'");
        let status = hog.limit(Size::mib(16)).start()?.wait()?;
        assert_eq!((status.exit_code, &*status.reason), (137, "OOMKilled"));

        let killed = pod.container(&format!("killed{round}"), IDLE);
        let killed = killed.limit(Size::mib(16)).start()?;
        killed.stop()?;
        let status = killed.wait()?;
        assert_eq!((status.exit_code, &*status.reason), (137, "Error"));
    }
    Ok(())
}

#[test]
fn cpu_limits_and_weights_apply() -> Result<()> {
    let cri = Cri::start()?;
    // With no cgroup on the host, a pod has its containers' weight.
    let pod = |name| cri.pod(name).in_cgroup("").run();
    let pods = [pod("light")?, pod("heavy")?];
    let spin = |pod: usize, shares| {
        let spec = pods[pod].container("spin", SPIN);
        let spec = spec.resources(|r| (r.cpu_shares, r.cpuset_cpus) = (shares, "0".into()));
        spec.start()
    };
    let (light, heavy) = (spin(0, 1024)?, spin(1, 4096)?);
    wait_for_cpu_ratio(&light, &heavy, 2..6)?;
    light.stop()?;
    heavy.stop()?;

    let limited = pods[0].container("limited", SPIN);
    let limited = limited.resources(|r| (r.cpu_quota, r.cpu_period) = (30_000, 100_000));
    let limited = limited.start()?;
    assert_eq!(limited.sh("cat /sys/fs/cgroup/cpu.max")?, "30000 100000");
    eventually(|| {
        ensure!(cgroup_value(&limited, "cpu.stat", "nr_throttled")? > 0);
        Ok(())
    })?;
    let cpus = std::thread::available_parallelism()?.get().min(64);
    assert_eq!(limited.sh("nproc")?, cpus.to_string());
    Ok(())
}

#[test]
fn an_idle_pod_has_one_block() -> Result<()> {
    let cri = Cri::start()?;
    let pod = cri.pod("idle").run()?;
    pod.container("init", "true").output()?;
    let _idle = pod.container("idle", IDLE).start()?;
    eventually(|| {
        let vm = cri.node.vm()?;
        let pods = vm.pod_partitions.iter().map(|pod| pod.plugged);
        let all = pods.chain(vm.containers.iter().map(|container| container.plugged));
        ensure!(all.sum::<Size>() == Size::BLOCK, "{vm:?}");
        Ok(())
    })
}
