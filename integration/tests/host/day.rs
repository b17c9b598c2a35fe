//! A day on a node: kubectl, a kubelet with the systemd driver, and no runc pod, whose scopes would
//! hide the lack of ours.

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use squeezy_integration::cluster::{Cluster, NODE_NAME};
use squeezy_integration::{IMAGE, Size, TIMEOUT, built, on_host, source, within};

use crate::kubelet::Kubelet;
use crate::prepare_empty;
use crate::systemd::{installed_with_cri, wait_until_no_scope};

/// Serves, holds some memory, and exits with 1 when told to.
const APP: &str = "httpd -h /etc; workload 'touch-huge 64' pause &
                   until test -e /tmp/crash; do sleep 2; done; exit 1";
const IDLE: &str = "exec workload pause";

fn container(name: &str, script: &str, rest: Value) -> Value {
    let mut container = rest;
    container["name"] = name.into();
    container["image"] = IMAGE.into();
    container["imagePullPolicy"] = "Never".into();
    container["command"] = json!(["sh", "-c", script]);
    container
}

/// The machine is slow, so only a container that has gone fails this.
fn probe(mut how: Value) -> Value {
    (how["periodSeconds"], how["timeoutSeconds"]) = (20.into(), 120.into());
    how["failureThreshold"] = 6.into();
    how
}

fn pod(name: &str, mut spec: Value) -> Value {
    (spec["runtimeClassName"], spec["nodeName"]) = ("squeezy".into(), NODE_NAME.into());
    spec["terminationGracePeriodSeconds"] = 1.into();
    json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": name}, "spec": spec})
}

fn limits(cpu: &str, memory: &str) -> Value {
    let both = json!({"cpu": cpu, "memory": memory});
    json!({"limits": both, "requests": both})
}

/// Its init container leaves it a variable in an emptyDir in memory.
fn guaranteed() -> Value {
    let init = json!({
        "resources": limits("500m", "32Mi"),
        "volumeMounts": [{"name": "env", "mountPath": "/env"}],
    });
    let from_file = json!({"volumeName": "env", "path": "app.env", "key": "WORD"});
    let app = json!({
        "resources": limits("500m", "96Mi"),
        "env": [{"name": "WORD", "valueFrom": {"fileKeyRef": from_file}}],
        "readinessProbe": probe(json!({"httpGet": {"port": 80, "path": "/passwd"}})),
    });
    let spec = json!({
        "initContainers": [container("init", "echo \"WORD='from-init'\" >/env/app.env", init)],
        "containers": [container("app", "httpd -h /etc; exec workload pause", app)],
        "volumes": [{"name": "env", "emptyDir": {"medium": "Memory"}}],
    });
    pod("guaranteed", spec)
}

fn burstable() -> Value {
    let app = json!({
        "resources": {"requests": {"cpu": "100m", "memory": "32Mi"}},
        "volumeMounts": [{"name": "settings", "mountPath": "/settings"}],
        "livenessProbe": probe(json!({"exec": {"command": ["test", "-e", "/settings/word"]}})),
    });
    let spec = json!({
        "initContainers": [container("sidecar", IDLE, json!({"restartPolicy": "Always"}))],
        "containers": [container("app", APP, app)],
        "volumes": [{"name": "settings", "configMap": {"name": "settings"}}],
    });
    pod("burstable", spec)
}

/// Between its one container's lives, only the pod itself keeps its scope.
fn best_effort() -> Value {
    let app = json!({"livenessProbe": probe(json!({"tcpSocket": {"port": 80}}))});
    let spec = json!({"containers": [container("app", APP, app)]});
    pod("best-effort", spec)
}

/// Its two containers do not both fit in its limit.
fn limited() -> Value {
    let holds = |name| container(name, "exec workload 'touch-huge 100' pause", json!({}));
    let spec = json!({
        "resources": {"limits": {"memory": "160Mi"}},
        "restartPolicy": "Never",
        "containers": [holds("a"), holds("b")],
    });
    pod("limited", spec)
}

struct Day {
    /// It stops first.
    _kubelet: Kubelet,
    cluster: Cluster,
}

impl Day {
    fn start() -> Result<Self> {
        prepare_empty("")?;
        let cluster = Cluster::with_no_node(installed_with_cri())?;
        cluster.node().set_config("vm.idle_seconds = 1")?;
        let settings = json!({"podPidsLimit": 60, "featureGates": {"EnvFiles": true}});
        // The kubelet counts a container that is still starting as dead, and would collect the one before.
        let flags = format!(
            "{} --node-labels=squeezy.containerd.io/runtime=true \
             --maximum-dead-containers-per-container=2",
            cluster.kubelet_flags()
        );
        let _kubelet = Kubelet::start(cluster.node(), settings, &flags)?;
        let day = Self { _kubelet, cluster };
        day.kubectl(&format!(
            "apply -f {:?}",
            source("deploy/runtimeclass.yaml")?
        ))?;
        day.kubectl("create configmap settings --from-literal word=morning")?;
        day.shows(
            &format!("node {NODE_NAME}"),
            "..conditions[?(@.type==\"Ready\")].status",
            "True",
        )?;
        Ok(day)
    }

    fn kubectl(&self, args: &str) -> Result<String> {
        self.cluster.kubectl(args)
    }

    /// Polls slowly, since each kubectl takes the machine seconds.
    fn until(&self, mut check: impl FnMut() -> Result<()>) -> Result<()> {
        within(2 * TIMEOUT, || {
            check().inspect_err(|_| std::thread::sleep(std::time::Duration::from_secs(5)))
        })
    }

    fn prints(&self, args: &str, wanted: &str) -> Result<()> {
        self.until(|| {
            let printed = self.kubectl(args)?;
            ensure!(printed == wanted, "{args}: {printed:?}, not {wanted:?}");
            Ok(())
        })
    }

    fn shows(&self, objects: &str, path: &str, wanted: &str) -> Result<()> {
        self.prints(&format!("get {objects} -o jsonpath='{{{path}}}'"), wanted)
    }

    fn exec(&self, pod: &str, script: &str) -> Result<String> {
        self.kubectl(&format!("exec {pod} -c app -- sh -c \"{script}\""))
    }

    /// Has systemd work out the controllers of the pods' slices anew, and waits until the kubelet's
    /// next cycle has had it do so again. The kubelet kills a pod whose slice has lost one.
    fn outlast_a_cycle(&self) -> Result<()> {
        let slice = "kubepods-besteffort.slice";
        on_host(&format!(
            "systemctl set-property --runtime {slice} CPUWeight=50"
        ))?;
        let weight = format!("grep -x 1 /sys/fs/cgroup/kubepods.slice/{slice}/cpu.weight");
        self.until(|| on_host(&weight).map(drop))?;
        let lacking = on_host(
            "for pod in $(find /sys/fs/cgroup/kubepods.slice -name '*-pod*.slice'); do
                 grep -q 'cpuset cpu .*memory .*pids' $pod/cgroup.controllers || echo $pod
             done",
        )?;
        ensure!(lacking.is_empty(), "{lacking}");
        Ok(())
    }

    /// Has a pod's app exit. Its memory must be back on the host, and the kubelet must start another.
    fn crash(&self, pod: &str, restarts: u32) -> Result<()> {
        let status = ".status.containerStatuses[0]";
        let id = self.kubectl(&format!(
            "get pod {pod} -o jsonpath={{{status}.containerID}}"
        ))?;
        let id = id.strip_prefix("containerd://").context("no id")?;
        let node = self.cluster.node();
        let has_two_apps = || {
            // They hold 64 MiB each, and the survivor of the limited pod 100.
            let held = node.vm()?.partitions_resident;
            ensure!((Size::mib(228)..Size::mib(288)).contains(&held), "{held}");
            Ok(())
        };
        self.until(has_two_apps)?;
        ensure!(node.container(id)?.plugged >= Size::mib(64));
        // The exit may take this exec with it.
        self.kubectl(&format!("exec {pod} -c app -- touch /tmp/crash"))
            .ok();
        let pod = format!("pod/{pod}");
        self.shows(
            &pod,
            &format!("{status}.restartCount"),
            &restarts.to_string(),
        )?;
        let last = self.kubectl(&format!("get {pod} -o jsonpath={{{status}.lastState}}"))?;
        ensure!(last.contains(r#""exitCode":1,"#), "{last}");
        let has_touched = format!("logs {pod} -c app | grep ^ok");
        self.until(|| self.kubectl(&has_touched).map(drop))?;
        self.until(has_two_apps)
    }

    fn resize(&self, cpu: &str, memory: &str) -> Result<()> {
        let app = json!({"name": "app", "resources": limits(cpu, memory)});
        let patch = json!({"spec": {"containers": [app]}});
        self.kubectl(&format!(
            "patch pod guaranteed --subresource resize -p '{patch}'"
        ))?;
        let path = ".status.containerStatuses[0].resources.limits.memory";
        self.shows("pod guaranteed", path, memory)
    }
}

impl Drop for Day {
    /// The test runner shows this only if the test has failed.
    fn drop(&mut self) {
        let statuses = self.kubectl("get pods -o jsonpath='{.items[*].status.containerStatuses}'");
        let log = on_host("cat /run/squeezy/vms/*/supervisor.log");
        eprintln!(
            "{}\n{}",
            statuses.unwrap_or_default(),
            log.unwrap_or_default()
        );
        eprintln!("{}", self.cluster.node().log());
    }
}

#[test]
fn pods_outlast_all_that_happens_to_a_node_and_leave_nothing() -> Result<()> {
    let day = Day::start()?;
    let (node, lasting) = (day.cluster.node(), "pod guaranteed burstable best-effort");
    let pods = [guaranteed(), burstable(), best_effort(), limited()];
    (day.cluster).apply(&json!({"apiVersion": "v1", "kind": "List", "items": pods}))?;
    let are_ready = || {
        day.shows(
            lasting,
            "..conditions[?(@.type==\"Ready\")].status",
            "True True True",
        )
    };
    are_ready()?;
    day.shows(lasting, "..qosClass", "Guaranteed Burstable BestEffort")?;
    day.shows("pod limited", "..state.terminated.reason", "OOMKilled")?;
    day.exec("guaranteed", "env | grep ^WORD=.*from-init")?;
    let threads = day.exec(
        "guaranteed",
        "workload 'threads 30' 'threads 30' </dev/null",
    )?;
    assert!(threads.starts_with("ok \nerror"), "{threads}");
    let vm = node.vm()?;
    day.outlast_a_cycle()?;

    on_host("systemctl daemon-reload")?;
    day.crash("best-effort", 1)?;
    day.outlast_a_cycle()?;

    on_host("systemctl restart kubelet")?;
    day.resize("1", "192Mi")?;
    let said = day.exec("guaranteed", "workload 'touch-huge 150' verify </dev/null")?;
    assert_eq!(said.matches("ok").count(), 2, "{said}");
    node.restart(|| Ok(()))?;
    day.outlast_a_cycle()?;
    day.resize("250m", "64Mi")?;

    on_host(&format!("dpkg --install {:?}/*.deb", built("package")?))?;
    day.crash("burstable", 1)?;
    day.kubectl(&format!(
        "debug burstable --target=app --container=debug --profile=general --image={IMAGE} \
         --image-pull-policy=Never -- cat /proc/1/root/settings/word"
    ))?;
    day.prints("logs burstable -c debug", "morning")?;
    // The kubelet passes this on at the pod's next sync, where it also checks the pod's cgroup.
    day.kubectl(r#"patch configmap settings -p '{"data": {"word": "evening"}}'"#)?;
    day.prints("exec burstable -c app -- cat /settings/word", "evening")?;
    day.outlast_a_cycle()?;

    are_ready()?;
    let counts = ".items[*].status.containerStatuses[*].restartCount";
    day.shows(&format!("{lasting} limited"), counts, "0 1 1 0 0")?;
    day.shows("pod limited", "..state.terminated.reason", "OOMKilled")?;
    let restarts = [("best-effort/app", 1..=1), ("burstable/app", 1..=1)];
    day.cluster.history.ensure_restarts(&restarts)?;
    let now = node.vm()?;
    assert_eq!(
        (now.vmm_pid, now.supervisor_pid),
        (vm.vmm_pid, vm.supervisor_pid)
    );

    day.kubectl("delete pods --all --wait=false")?;
    day.prints("get pods -o name", "")?;
    day.until(|| node.wait_until_gone())?;
    wait_until_no_scope()?;
    day.until(|| {
        let left = on_host(
            "find /sys/fs/cgroup -name 'squeezy-*' -o -name 'kubepods*-pod*'
             pgrep -a squeezy || :",
        )?;
        ensure!(left.is_empty(), "{left}");
        Ok(())
    })
}
