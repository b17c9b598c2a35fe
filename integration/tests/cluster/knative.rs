//! Pods of the shape that Knative Serving makes, under the real kubelet. Knative itself is not run.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use squeezy_integration::{SNAPSHOT, Size, eventually, host, http, on_host, source};

use crate::kubectl::{cluster, container, deploy_pod};

/// The pod of a revision that has `/var/log` collected and queue-proxy's volumes turned on. Kubernetes
/// adds the service account's volume.
fn revision() -> Value {
    // Knative holds back each container's SIGTERM until queue-proxy has been quiet for 30 s.
    let drain = json!({"preStop": {"httpGet": {"port": 8012, "path": "/cgi-bin/wait-for-drain"}}});
    let serve = "mkdir /tmp/cgi-bin; cd /tmp; hostname | tee /var/log/started >index.html
        printf '#!/bin/sh\\nsleep 30; echo; echo drained' >cgi-bin/wait-for-drain; chmod +x cgi-bin/*
        workload 'touch 32' pause | { read -r _; httpd -p 127.0.0.1:8080; } & wait";
    let mut user = container("user-container", serve, "128Mi");
    user["env"] =
        json!([{"name": "POD", "valueFrom": {"fieldRef": {"fieldPath": "metadata.name"}}}]);
    user["volumeMounts"] =
        json!([{"name": "knative-var-log", "mountPath": "/var/log", "subPathExpr": "$(POD)_user"}]);
    let relay = "cat /etc/podinfo/annotations /var/run/secrets/*/token /var/run/secrets/*/*/token \
        >/dev/null || exit; workload 'relay 8012 8080' & wait";
    let mut proxy = container("queue-proxy", relay, "");
    proxy["volumeMounts"] = json!([
        {"name": "knative-token-volume", "mountPath": "/var/run/secrets/tokens"},
        {"name": "pod-info", "mountPath": "/etc/podinfo", "readOnly": true},
    ]);
    proxy["resources"] = json!({"requests": {"cpu": "25m"}});
    proxy["readinessProbe"] =
        json!({"httpGet": {"port": 8012}, "periodSeconds": 1, "timeoutSeconds": 10});
    proxy["securityContext"] = json!({
        "allowPrivilegeEscalation": false,
        "readOnlyRootFilesystem": true,
        "runAsNonRoot": true,
        "runAsUser": 65532,
        "capabilities": {"drop": ["ALL"]},
        "seccompProfile": {"type": "RuntimeDefault"},
    });
    (user["lifecycle"], proxy["lifecycle"]) = (drain.clone(), drain);
    let token = json!({"serviceAccountToken": {"path": "token", "audience": "queue-proxy"}});
    let annotations =
        json!({"path": "annotations", "fieldRef": {"fieldPath": "metadata.annotations"}});
    json!({
        "containers": [user, proxy],
        "terminationGracePeriodSeconds": 300,
        "volumes": [
            {"name": "knative-var-log", "emptyDir": {}},
            {"name": "knative-token-volume", "projected": {"sources": [token]}},
            {"name": "pod-info", "downwardAPI": {"items": [annotations]}},
        ],
    })
}

#[test]
fn a_revision_that_has_scaled_to_zero_comes_back_from_its_snapshot() -> Result<()> {
    let cluster = cluster()?;
    let node = cluster.node();
    node.set_config(&(node.snapshots_config() + "vm.idle_seconds = 0"))?;
    let mut pod = revision();
    // Without collection of `/var/log`, Knative gives the container nothing that names its pod.
    let serve = "mkdir /tmp/www; cat /proc/sys/kernel/random/uuid >/tmp/www/index.html
        httpd -h /tmp/www -p 127.0.0.1:8080; workload 'touch 32' pause & wait";
    pod["containers"][0] = container("user-container", serve, "128Mi");
    pod["containers"][1]["lifecycle"].take();
    let service = deploy_pod(&cluster, "revision", 8012, pod)?;
    let template = json!({"metadata": {"annotations": {SNAPSHOT: "user-container"}}});
    let patch = json!({"spec": {"template": template}});
    cluster.kubectl(&format!("patch deployment revision -p '{patch}'"))?;

    cluster.scale("revision", 1)?;
    let born = eventually(|| http::get(service, "/"))?;
    node.wait_for_snapshots(1)?;
    cluster.scale("revision", 0)?;
    eventually(|| {
        ensure!(host::vm_dirs().is_empty(), "the VM still runs");
        Ok(())
    })?;

    cluster.scale("revision", 3)?;
    assert_eq!(eventually(|| http::get(service, "/"))?, born);
    assert_eq!(node.snapshots()?[0]["uses"], 3);
    // Each has its own token.
    let tokens = cluster.kubectl("get pods -o name")?;
    let token = |pod| {
        cluster.kubectl(&format!(
            "exec {pod} -c user-container -- sh -c 'cat /proc/1/root/var/run/secrets/*/*/token'"
        ))
    };
    assert_eq!(
        tokens
            .lines()
            .map(token)
            .collect::<Result<HashSet<_>>>()?
            .len(),
        3
    );
    cluster.history.ensure_restarts(&[])
}

#[test]
fn a_revisions_pods_scale_under_load_and_sleep_between_bursts() -> Result<()> {
    let cluster = cluster()?;
    let node = cluster.node();
    node.set_config(&node.sleep_config(8)?)?;
    let service = deploy_pod(&cluster, "revision", 8012, revision())?;

    // From zero, Knative's activator holds requests until a pod answers.
    cluster.scale("revision", 1)?;
    eventually(|| http::get(service, "/"))?;
    // Returns how many pods have answered.
    let burst = |work: &dyn Fn() -> Result<()>| {
        let answers = http::under_load(|_| http::get(service, "/"), work)?;
        anyhow::Ok(answers.iter().collect::<HashSet<_>>().len())
    };
    let go_on = || std::thread::sleep(Duration::from_secs(10));
    assert_eq!(burst(&|| cluster.scale("revision", 5).map(|_| go_on()))?, 5);

    // The kubelet goes on probing each of them every second.
    eventually(|| {
        let containers = node.vm()?.containers.into_iter();
        let asleep = containers.filter(|c| c.is_asleep && c.on_disk >= Size::mib(32));
        let held = node.vm()?.partitions_resident;
        ensure!(asleep.count() == 5 && held < Size::mib(5 * 16), "{held}");
        Ok(())
    })?;
    let scale_down = || {
        go_on();
        let start = Instant::now();
        cluster.scale("revision", 1)?;
        ensure!(start.elapsed() >= Duration::from_secs(30), "no drain");
        Ok(())
    };
    assert_eq!(burst(&scale_down)?, 5);
    let logs = on_host("cat /var/lib/kubelet/pods/*/volumes/*/knative-var-log/*_user/started")?;
    assert!(logs.starts_with("revision-"), "{logs}");
    cluster.scale("revision", 0)?;
    node.wait_until_empty()?;

    // The settings add to what Knative's own ConfigMaps have.
    cluster.kubectl("create namespace knative-serving")?;
    cluster
        .kubectl("create configmap -n knative-serving config-features --from-literal other=kept")?;
    cluster.kubectl(&format!(
        "apply --server-side -f {:?}",
        source("deploy/knative/settings.yaml")?
    ))?;
    let features = cluster.json("get configmap -n knative-serving config-features -o json")?;
    let expected = json!({"other": "kept", "kubernetes.podspec-runtimeclassname": "enabled"});
    assert_eq!(features["data"], expected);
    cluster.history.ensure_restarts(&[])
}
