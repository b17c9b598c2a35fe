//! Pods of the shape that Knative Serving makes, under the real kubelet. Knative itself is not run.

use std::collections::HashSet;

use anyhow::{Result, ensure};
use serde_json::json;
use squeezy_integration::{Size, eventually, http, source};

use crate::kubectl::{cluster, container, deploy};

#[test]
fn a_revisions_pods_scale_under_load_and_the_host_gets_the_memory_back() -> Result<()> {
    let cluster = cluster()?;
    // Knative holds back each container's SIGTERM until queue-proxy has drained.
    let drain = json!({"preStop": {"httpGet": {"port": 8012, "path": "/cgi-bin/wait-for-drain"}}});
    let serve = "mkdir /tmp/cgi-bin; cd /tmp; hostname >index.html
        printf '#!/bin/sh\\nsleep 5; echo; echo drained' >cgi-bin/wait-for-drain; chmod +x cgi-bin/*
        workload 'touch 32' pause | { read -r _; httpd -p 127.0.0.1:8080; } & wait";
    let mut user = container("user-container", serve, "128Mi");
    let mut proxy = container("queue-proxy", "workload 'relay 8012 8080' & wait", "");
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
    let service = deploy(&cluster, "revision", 8012, json!([user, proxy]))?;

    // From zero, Knative's activator holds requests until a pod answers.
    cluster.scale("revision", 1)?;
    eventually(|| http::get(service, "/"))?;
    let answers = http::under_load(
        |_| http::get(service, "/"),
        || {
            cluster.scale("revision", 5)?;
            ensure!(cluster.node().vm()?.partitions_resident > Size::mib(5 * 32));
            std::thread::sleep(std::time::Duration::from_secs(10));
            cluster.scale("revision", 1).map(drop)
        },
    )?;
    assert_eq!(answers.iter().collect::<HashSet<_>>().len(), 5);
    cluster.scale("revision", 0)?;
    cluster.node().wait_until_empty()?;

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
    Ok(())
}
