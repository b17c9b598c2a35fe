//! The limits that the kubelet writes to a pod's cgroup on the host.

use anyhow::{Context, Result, ensure};
use squeezy_integration::cri::{Container, Cri, Pod, api};
use squeezy_integration::{Size, eventually};

use crate::IDLE;
use crate::resources::{SPIN, cpu_nanos, wait_for_cpu_ratio};

fn is_running(container: &Container) -> Result<bool> {
    Ok(container.status()?.state() == api::ContainerState::ContainerRunning)
}

/// Starts three containers of 100 MiB in a pod that is limited to 160, and returns the sorted reasons
/// for their exits. The reason is empty for a container that still runs.
fn three_in_160_mib(pod: &Pod) -> Result<Vec<String>> {
    pod.cgroup().set_limit(Size::mib(160))?;
    let start = |name| {
        // With pod-level resources, the kubelet gives each container the pod's limit.
        let spec = pod.container(name, "exec workload 'touch 100' pause");
        let container = spec.limit(Size::mib(160)).start()?;
        eventually(|| {
            ensure!(container.log()?.contains("ok") || !is_running(&container)?);
            Ok(())
        })?;
        Ok(container)
    };
    let all = ["a", "b", "c"].map(start);
    let all = all.into_iter().collect::<Result<Vec<_>>>()?;
    eventually(|| {
        let reasons = all.iter().map(|container| Ok(container.status()?.reason));
        let mut reasons = reasons.collect::<Result<Vec<_>>>()?;
        reasons.sort();
        ensure!(!reasons[1].is_empty(), "{reasons:?}");
        Ok(reasons)
    })
}

#[test]
fn its_memory_holds_for_its_containers_together() -> Result<()> {
    let cri = Cri::start()?;
    let reasons = three_in_160_mib(&cri.pod("pod").run()?)?;
    assert_eq!(reasons, ["", "OOMKilled", "OOMKilled"]);
    Ok(())
}

#[test]
fn its_tasks_hold_and_follow_a_change_that_no_call_tells_of() -> Result<()> {
    let cri = Cri::start()?;
    let pod = cri.pod("pod").run()?;
    pod.cgroup().set_tasks(60)?;
    let app = pod.container("app", IDLE).start()?;
    let can_have = |threads: u32, is_wanted: bool| {
        let said = app.sh(&format!("workload 'threads {threads}' </dev/null"))?;
        ensure!(said.starts_with("ok") == is_wanted, "{threads}: {said}");
        Ok(())
    };
    can_have(50, true)?;
    can_have(60, false)?;
    pod.cgroup().set_tasks(200)?;
    eventually(|| can_have(100, true))?;
    pod.cgroup().set_tasks(30)?;
    eventually(|| can_have(50, false))?;
    ensure!(is_running(&app)?);
    Ok(())
}

#[test]
fn its_memory_follows_a_resize_in_the_kubelets_order() -> Result<()> {
    let cri = Cri::start()?;
    let pod = cri.pod("pod").run()?;
    pod.cgroup().set_limit(Size::mib(48))?;
    let app = pod.container("app", IDLE).limit(Size::mib(48)).start()?;
    let touch = "echo 999 >/proc/self/oom_score_adj; workload 'touch 128' </dev/null";

    pod.cgroup().set_limit(Size::mib(160))?;
    app.set_limit(Size::mib(160))?;
    app.sh(touch)?;
    // The kubelet lowers no limit below what is in use.
    let lower = || {
        ensure!(pod.cgroup().usage()? < Size::mib(32));
        pod.cgroup().set_limit(Size::mib(64))
    };
    eventually(lower)?;
    eventually(|| {
        (app.try_sh(touch)?.code == 137)
            .then_some(())
            .context("fits")
    })?;
    eventually(|| cri.node.logged(&["the pod is at its limit of 64 MiB"]))?;

    // A container with no limit, as `kubectl debug` makes, does not lift the pod's.
    let debug = pod
        .container("debug", "exec workload 'touch 128'")
        .start()?;
    assert_eq!(debug.wait()?.reason, "OOMKilled");
    ensure!(is_running(&app)?);
    Ok(())
}

/// The CPU time that each container gets while the first gets a second, in milliseconds. The last
/// figure is the time that this takes.
fn share_out(containers: &[&Container]) -> Result<Vec<u64>> {
    let start = std::time::Instant::now();
    let read = || {
        let nanos = containers.iter().map(|container| cpu_nanos(container));
        let mut nanos = nanos.collect::<Result<Vec<_>>>()?;
        nanos.push(start.elapsed().as_nanos().try_into()?);
        anyhow::Ok(nanos)
    };
    let before = read()?;
    eventually(|| {
        let used = std::iter::zip(read()?, &before).map(|(now, old)| (now - old) / 1_000_000);
        let used = Vec::from_iter(used);
        ensure!(used[0] >= 1000, "{used:?}");
        Ok(used)
    })
}

#[test]
fn its_quota_holds_for_its_containers_together() -> Result<()> {
    let cri = Cri::start()?;
    let pod = cri.pod("pod").run()?;
    pod.cgroup().set_cpu_quota(20_000)?;
    let [a, b] = ["a", "b"].map(|name| pod.container(name, SPIN).start());
    let used = share_out(&[&a?, &b?])?;
    // A slow host only makes this less.
    assert!(4 * (used[0] + used[1]) < used[2], "{used:?}");
    Ok(())
}

#[test]
fn its_weight_is_its_cgroups_whatever_its_containers_ask() -> Result<()> {
    let cri = Cri::start()?;
    let pods = [cri.pod("light").run()?, cri.pod("heavy").run()?];
    let spin = |pod: usize, of_pod, of_container| {
        pods[pod].cgroup().set_cpu_shares(of_pod)?;
        let spec = pods[pod].container("spin", SPIN);
        let spec = spec.resources(|r| (r.cpu_shares, r.cpuset_cpus) = (of_container, "0".into()));
        spec.start()
    };
    let (light, heavy) = (spin(0, 1024, 8192)?, spin(1, 4096, 2)?);
    wait_for_cpu_ratio(&light, &heavy, 3..6)
}
