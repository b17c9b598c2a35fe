//! kubectl, with a RuntimeClass.

use std::collections::HashSet;
use std::fs;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use squeezy_integration::cluster::{Cluster, NODE_NAME};
use squeezy_integration::{Output, SNAPSHOT, Session, Size, built, eventually, http, source};

pub fn cluster() -> Result<Cluster> {
    with_runtime_class(Cluster::start()?)
}

pub fn with_runtime_class(cluster: Cluster) -> Result<Cluster> {
    crate::import_busybox(cluster.node(), "k8s.io")?;
    cluster.kubectl(&format!(
        "apply -f {:?}",
        source("deploy/runtimeclass.yaml")?
    ))?;
    cluster.kubectl("label nodes --all squeezy.containerd.io/runtime=true")?;
    Ok(cluster)
}

pub fn container(name: &str, script: &str, limit: &str) -> Value {
    json!({
        "name": name,
        "image": "busybox:1.37",
        "command": ["sh", "-c", format!("trap exit TERM; {script}")],
        "resources": {"limits": {"memory": limit}},
    })
}

/// With a Service of the same name. Returns its address.
pub fn deploy(
    cluster: &Cluster,
    name: &str,
    port: u16,
    containers: Value,
) -> Result<std::net::SocketAddr> {
    deploy_pod(cluster, name, port, json!({"containers": containers}))
}

/// The same, given a pod's whole spec.
pub fn deploy_pod(
    cluster: &Cluster,
    name: &str,
    port: u16,
    mut pod: Value,
) -> Result<std::net::SocketAddr> {
    let (metadata, labels) = (json!({"name": name}), json!({"app": name}));
    pod["runtimeClassName"] = "squeezy".into();
    let template = json!({"metadata": {"labels": labels}, "spec": pod});
    let spec = json!({"replicas": 0, "selector": {"matchLabels": labels}, "template": template});
    cluster.apply(
        &json!({"apiVersion": "apps/v1", "kind": "Deployment", "metadata": metadata, "spec": spec}),
    )?;
    let spec = json!({"selector": labels, "ports": [{"port": port}]});
    cluster.apply(
        &json!({"apiVersion": "v1", "kind": "Service", "metadata": metadata, "spec": spec}),
    )?;
    let ip = cluster.kubectl(&format!(
        "get service {name} -o jsonpath={{.spec.clusterIP}}"
    ))?;
    Ok((ip.parse::<std::net::IpAddr>()?, port).into())
}

pub fn wait_for(cluster: &Cluster, object: &str, path: &str, value: &str) -> Result<()> {
    let wait = format!("wait {object} --for=jsonpath='{{{path}}}'={value} --timeout=170s");
    cluster.kubectl(&wait).map(drop)
}

#[test]
fn the_manuals_page_works() -> Result<()> {
    let cluster = Cluster::start()?;
    crate::import_busybox(cluster.node(), "k8s.io")?;
    let seen = crate::follow("docs/nodes/kubernetes.md", &cluster.environment()?)?;
    assert!(
        seen.contains("6.12.") && seen.contains("Hello from hello-"),
        "{seen}"
    );
    cluster.node().wait_until_empty()?;
    cluster.history.ensure_restarts(&[])
}

#[test]
fn containerd_reads_the_configs_in_deploy() -> Result<()> {
    let new = built("go/containerd-2/containerd")?;
    for (program, config) in [
        ("containerd".into(), "1.x"),
        (new.clone(), "1.x"),
        (new, "2.x"),
    ] {
        let mut dump = Command::new(program);
        dump.arg("--config")
            .arg(source(&format!("deploy/containerd/{config}.toml"))?);
        let dumped = Output::of(dump.args(["config", "dump"]), b"")?.success()?;
        assert!(dumped.contains("io.containerd.squeezy.v2"), "{config}");
    }
    Ok(())
}

#[test]
fn a_deployment_scales_and_rolls_and_the_hosts_memory_follows() -> Result<()> {
    let cluster = cluster()?;
    let script = "workload 'touch 64' pause | { read -r _; hostname >/tmp/index.html; httpd -h /tmp; } & wait";
    let mut web = container("web", script, "128Mi");
    web["readinessProbe"] =
        json!({"httpGet": {"port": 80}, "periodSeconds": 2, "timeoutSeconds": 10});
    let service = deploy(&cluster, "web", 80, json!([web]))?;

    cluster.scale("web", 1)?;
    let one = cluster.node().host_memory()?;
    let pods: HashSet<_> = cluster.scale("web", 10)?.into_iter().collect();
    let ten = cluster.node().host_memory()?;
    assert!(ten - one > Size::mib(9 * 64), "{one} to {ten}");
    let mut answered = HashSet::new();
    eventually(|| {
        answered.insert(http::get(service, "/")?);
        ensure!(answered == pods, "{answered:?}");
        Ok(())
    })?;

    let old = cluster.scale("web", 1)?;
    eventually(|| {
        let now = cluster.node().host_memory()?;
        ensure!(ten - now > Size::mib(9 * 64), "{one}, {ten}, {now}");
        Ok(())
    })?;
    cluster.kubectl("rollout restart deployment/web")?;
    let new = cluster.settle("web", 1)?;
    assert_ne!(old, new);
    assert_eq!(eventually(|| http::get(service, "/"))?, new[0]);
    cluster.scale("web", 0)?;
    cluster.node().wait_until_empty()?;
    cluster.history.ensure_restarts(&[])
}

#[test]
fn a_pod_takes_every_command() -> Result<()> {
    let cluster = cluster()?;
    let script = "touch /alive; echo inner >/tmp/index.html; httpd -p 127.0.0.1:80 -h /tmp; \
                  workload 'touch 32' pause & wait";
    let mut app = container("app", script, "64Mi");
    let probe = json!({"command": ["test", "-e", "/alive"]});
    app["livenessProbe"] = json!({"exec": probe, "periodSeconds": 3, "timeoutSeconds": 30, "initialDelaySeconds": 5, "failureThreshold": 1});
    deploy(&cluster, "app", 80, json!([app]))?;
    let pod = cluster.scale("app", 1)?.remove(0);
    let object = format!("pod/{pod}");
    let exec = |command: &str| cluster.kubectl(&format!("exec {pod} -- {command}"));

    eventually(|| cluster.kubectl(&format!("logs {pod} | grep ^ok")))?;
    assert!(exec("cat /var/run/secrets/kubernetes.io/serviceaccount/token")?.starts_with("ey"));
    let (sent, back) = (source("Cargo.lock")?, cluster.node().path("back"));
    cluster.kubectl(&format!("cp {sent:?} {pod}:/tmp/copy"))?;
    cluster.kubectl(&format!("cp {pod}:/tmp/copy {back:?}"))?;
    assert!(fs::read(sent)? == fs::read(back)?);
    let mut forward = Session::start(cluster.command(&format!("port-forward {pod} 8081:80"))?)?;
    assert!(forward.line()?.starts_with("Forwarding"));
    assert_eq!(http::get("127.0.0.1:8081".parse()?, "/")?, "inner");

    eventually(|| {
        let summary = format!("get --raw /api/v1/nodes/{NODE_NAME}/proxy/stats/summary");
        let stats = &cluster.json(&summary)?["pods"][0]["containers"][0];
        let memory = stats["memory"]["workingSetBytes"].as_u64();
        let memory = Size::new(memory.with_context(|| stats.to_string())?);
        ensure!((Size::mib(32)..Size::mib(48)).contains(&memory), "{stats}");
        ensure!(
            stats["cpu"]["usageCoreNanoSeconds"].as_u64() > Some(0),
            "{stats}"
        );
        Ok(())
    })?;

    let status = ".status.containerStatuses[0]";
    for (limit, bytes) in [("256Mi", 256 << 20), ("96Mi", 96 << 20)] {
        let resources = json!({"limits": {"memory": limit}, "requests": {"memory": limit}});
        let patch = json!({"spec": {"containers": [{"name": "app", "resources": resources}]}});
        cluster.kubectl(&format!("patch {object} --subresource resize -p '{patch}'"))?;
        wait_for(
            &cluster,
            &object,
            &format!("{status}.resources.limits.memory"),
            limit,
        )?;
        assert_eq!(exec("cat /sys/fs/cgroup/memory.max")?.parse(), Ok(bytes));
    }
    wait_for(&cluster, &object, &format!("{status}.restartCount"), "0")?;
    exec("rm /alive")?;
    wait_for(&cluster, &object, &format!("{status}.restartCount"), "1")?;
    cluster.history.ensure_restarts(&[("app-*/app", 1..=1)])
}

#[test]
fn an_oom_restarts_its_container_and_a_finished_job_holds_no_partition() -> Result<()> {
    let cluster = cluster()?;
    let greedy = container("greedy", "exec workload 'touch 64' pause", "32Mi");
    deploy(&cluster, "greedy", 80, json!([greedy]))?;
    cluster.kubectl("scale deployment/greedy --replicas=1")?;
    let reason = ".status.containerStatuses[0].lastState.terminated.reason";
    eventually(|| wait_for(&cluster, "pod -l app=greedy", reason, "OOMKilled"))?;
    cluster.scale("greedy", 0)?;

    let work = container("work", "workload 'touch 64' verify", "128Mi");
    let pod =
        json!({"runtimeClassName": "squeezy", "restartPolicy": "Never", "containers": [work]});
    let spec = json!({"completions": 3, "parallelism": 3, "template": {"spec": pod}});
    cluster.apply(&json!({"apiVersion": "batch/v1", "kind": "Job", "metadata": {"name": "job"}, "spec": spec}))?;
    wait_for(&cluster, "job/job", ".status.succeeded", "3")?;
    cluster.node().wait_until_empty()?;
    assert_eq!(cluster.kubectl("logs -l job-name=job | grep -c ^ok")?, "6");
    (cluster.history).ensure_restarts(&[("greedy-*/greedy", 1..=3)])
}

#[test]
fn restored_replicas_pass_their_probes_and_a_rollout_takes_a_new_snapshot() -> Result<()> {
    let cluster = cluster()?;
    let node = cluster.node();
    node.set_config(&node.snapshots_config())?;
    let script = "echo $VERSION $(cat /proc/sys/kernel/random/uuid) >/tmp/index.html
        httpd -h /tmp; workload pause & wait";
    let mut web = container("web", script, "64Mi");
    web["env"] = json!([{"name": "VERSION", "value": "old"}]);
    web["readinessProbe"] =
        json!({"httpGet": {"port": 80}, "periodSeconds": 1, "timeoutSeconds": 10});
    let is_well = json!({"command": ["test", "!", "-e", "/tmp/ill"]});
    web["livenessProbe"] = json!({"exec": is_well, "periodSeconds": 3, "timeoutSeconds": 20});
    let service = deploy(&cluster, "web", 80, json!([web]))?;
    let patch = json!({"spec": {"template": {"metadata": {"annotations": {SNAPSHOT: "web"}}}}});
    cluster.kubectl(&format!("patch deployment web -p '{patch}'"))?;
    let pages = |pods: &[String]| {
        let page = |pod| cluster.kubectl(&format!("exec {pod} -- wget -qO- 127.0.0.1"));
        pods.iter().map(page).collect::<Result<HashSet<_>>>()
    };

    cluster.scale("web", 1)?;
    node.wait_for_snapshots(1)?;
    let old = eventually(|| http::get(service, "/"))?;
    assert_eq!(pages(&cluster.scale("web", 3)?)?, [old].into());

    cluster.scale("web", 1)?;
    cluster.kubectl("set env deployment/web VERSION=new")?;
    cluster.kubectl("rollout status deployment/web --timeout=170s")?;
    node.wait_for_snapshots(2)?;
    let pods = cluster.scale("web", 3)?;
    let new = pages(&pods)?;
    assert!(new.iter().all(|page| page.starts_with("new ")), "{new:?}");
    assert_eq!(new.len(), 1);
    cluster.history.ensure_restarts(&[])?;

    cluster.kubectl(&format!("exec {} -- touch /tmp/ill", pods[0]))?;
    let pod = format!("pod/{}", pods[0]);
    wait_for(
        &cluster,
        &pod,
        ".status.containerStatuses[0].restartCount",
        "1",
    )?;
    assert_eq!(eventually(|| pages(&pods))?, new);
    Ok(())
}
