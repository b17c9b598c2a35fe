//! A real kubelet with cgroup v2 and the systemd driver. It has no control plane, and runs static pods.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use squeezy_integration::cluster::configure_kubelet;
use squeezy_integration::cri::{Cri, History, HostCgroup};
use squeezy_integration::{Containerd, IMAGE, Node, TIMEOUT, built, http, on_host, within};

use crate::systemd::{cgroup_of, with_systemd_cgroups};
use crate::{installed, prepare_empty};

/// A static pod has no RuntimeClass. The kubelet learns the cgroup driver from a handler of runc's.
fn by_default(dir: &Path) -> Result<String> {
    Ok(with_systemd_cgroups(dir)?.replace(
        "restrict_oom_score_adj = true",
        "containerd.default_runtime_name = 'squeezy'",
    ))
}

/// The kubelet's unit. Dropping it stops it.
pub struct Kubelet;

impl Kubelet {
    pub fn start(node: &Node, mut settings: Value, flags: &str) -> Result<Self> {
        settings["cgroupDriver"] = "systemd".into();
        let (program, config) = (
            built("kubernetes/kubelet")?,
            configure_kubelet(node, &settings)?,
        );
        on_host(&format!(
            "systemd-run --collect --unit kubelet {program:?} {config} {flags}"
        ))
        .map(|_| Self)
    }

    fn summary(&self, name: &str) -> Result<Value> {
        let all = http::get("127.0.0.1:10255".parse()?, "/stats/summary")?;
        let all: Value = serde_json::from_str(&all)?;
        let mut pods = all["pods"].as_array().into_iter().flatten();
        let pod = pods.find(|pod| pod["podRef"]["name"] == format!("{name}-squeezy-test-host"));
        pod.cloned().context("the kubelet shows no such pod")
    }

    /// Waits until it shows a pod with a working set within a tenth of this, or 8 MiB.
    fn shows(&self, name: &str, mib: u64) -> Result<()> {
        within(2 * TIMEOUT, || {
            std::thread::sleep(std::time::Duration::from_secs(5));
            let memory = &self.summary(name)?["memory"];
            let shown = memory["workingSetBytes"].as_u64().unwrap_or(0) >> 20;
            ensure!(shown.abs_diff(mib) <= 8.max(mib / 10), "{memory}");
            Ok(())
        })
    }
}

impl Drop for Kubelet {
    fn drop(&mut self) {
        let log =
            on_host("systemctl stop kubelet; journalctl -u kubelet -n 20 -o cat | cut -c -400");
        // The test runner shows this only for a test that failed.
        eprintln!("{}", log.unwrap_or_default());
    }
}

#[test]
fn it_sees_each_pods_memory_and_the_vm_has_their_weight() -> Result<()> {
    prepare_empty("")?;
    let cri = Cri::new(Containerd {
        cri: Some(by_default),
        ..installed()
    })?;
    let pods = [("small", 24), ("large", 200)];
    fs::create_dir(cri.node.path("static"))?;
    for (name, mib) in pods {
        let app = json!({
            "name": "app",
            "image": IMAGE,
            "imagePullPolicy": "Never",
            "command": ["workload", format!("touch-huge {mib}"), "pause"],
            "resources": {"requests": {"cpu": "500m", "memory": "32Mi"}},
        });
        let spec = json!({"containers": [app]});
        let pod =
            json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": name}, "spec": spec});
        fs::write(cri.node.path("static").join(name), pod.to_string())?;
    }
    let settings = json!({
        "staticPodPath": cri.node.path("static"),
        "address": "127.0.0.1",
        "readOnlyPort": 10255,
    });
    let history = History::start(&cri);
    let kubelet = Kubelet::start(&cri.node, settings, "")?;
    for (name, mib) in pods {
        kubelet.shows(name, mib)?;
    }

    // cAdvisor finds a pod's network by a cgroup with the pause container's id.
    let network = &kubelet.summary("small")?["network"];
    assert_eq!(network["name"], "eth0", "{network}");

    crate::kvm::has_huge_pages(&cri.node)?;
    let pid = cri.node.vm()?.vmm_pid;
    let cgroup = cgroup_of(pid)?;
    assert!(cgroup.starts_with("/kubepods.slice/squeezy-"), "{cgroup}");
    let scope = HostCgroup(cgroup.trim_end_matches("/vm").into());
    let burstable = HostCgroup("/kubepods.slice/kubepods-burstable.slice".into());
    assert!(scope.has_cpu_shares(1024)? && burstable.has_cpu_shares(1024)?);
    assert!(scope.usage()?.bytes() < 200 << 20);
    assert_eq!(on_host(&format!("cat /proc/{pid}/oom_score_adj"))?, "-998");

    // systemd writes its cgroups' settings anew, and must leave the payers theirs.
    on_host("systemctl daemon-reload")?;
    fs::remove_file(cri.node.path("static/large"))?;
    within(2 * TIMEOUT, || {
        std::thread::sleep(std::time::Duration::from_secs(5));
        let left = on_host("find /sys/fs/cgroup/kubepods.slice -name 'squeezy-payers-*'")?;
        ensure!(left.lines().count() == 1, "{left}");
        Ok(())
    })?;
    kubelet.shows("small", 24)?;
    history.ensure_restarts(&[])
}
