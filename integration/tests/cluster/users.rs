//! `hostUsers: false`, under a real kubelet.

use anyhow::Result;
use serde_json::json;
use squeezy_integration::cluster::Cluster;
use squeezy_integration::cri::setup;
use squeezy_integration::{eventually, http, installer, on_host};

use crate::kubectl::{container, wait_for, with_runtime_class};

const SCRIPT: &str = "exec 2>&1; awk '{ print $1, ($2 > 0), $3 }' /proc/self/uid_map; id
    stat -Lc '%n %u:%g %a' / /bin/busybox /etc/hosts /host /host/* /empty /memory /settings/word /dev/shm
    touch /new /host/by-root /empty/f /memory/f /dev/shm/f; su user -c 'touch /host/by-user'
    chown 5:6 /new /empty/f; stat -c %u:%g /new /empty/f /memory/f /host/by-user
    cat /settings/word /proc/sys/net/ipv4/ip_unprivileged_port_start; echo out >/dev/stdout";

#[test]
fn a_pod_in_a_user_namespace_has_the_same_owners_as_on_runc() -> Result<()> {
    let cluster = with_runtime_class(Cluster::on(setup::newest()?)?)?;
    let _config = installer::link_config(cluster.node())?;
    // runc's user namespace must reach its files, and may mount a /proc only if it sees a whole one.
    let dir = cluster.node().path("");
    on_host(&format!(
        "chmod o+x {dir:?}; mount --mkdir -t proc proc /run/whole-proc"
    ))?;
    cluster.kubectl("create configmap settings --from-literal word=mapped")?;
    let observe = |name: &str, class: Option<&str>| -> Result<[String; 2]> {
        let dir = cluster.node().path(name);
        on_host(&format!(
            "mkdir -m 1777 {dir:?}; install -o 1000 -g 7 /dev/null {dir:?}/old"
        ))?;
        let mut app = container(
            "app",
            "hostname >/tmp/index.html; httpd -h /tmp; workload pause & wait",
            "64Mi",
        );
        app["volumeMounts"] = (["host", "empty", "memory", "settings"].iter())
            .map(|name| json!({"name": name, "mountPath": format!("/{name}")}))
            .collect();
        let mut user = container("user", "workload pause & wait", "64Mi");
        user["securityContext"] = json!({"runAsUser": 1000, "readOnlyRootFilesystem": true});
        cluster.apply(&json!({
            "apiVersion": "v1", "kind": "Pod", "metadata": {"name": name},
            "spec": {
                "runtimeClassName": class, "hostUsers": false, "containers": [app, user],
                "securityContext": {"sysctls": [{"name": "net.ipv4.ip_unprivileged_port_start", "value": "90"}]},
                "volumes": [
                    {"name": "host", "hostPath": {"path": dir}},
                    {"name": "empty", "emptyDir": {}},
                    {"name": "memory", "emptyDir": {"medium": "Memory"}},
                    {"name": "settings", "configMap": {"name": "settings", "defaultMode": 0o400}},
                ],
            },
        }))?;
        let described = |error: anyhow::Error| {
            error.context(cluster.kubectl("describe pods").unwrap_or_default())
        };
        wait_for(&cluster, &format!("pod/{name}"), ".status.phase", "Running")
            .map_err(described)?;
        let ip = cluster.kubectl(&format!("get pod {name} -o jsonpath={{.status.podIP}}"))?;
        let address = (ip.parse::<std::net::IpAddr>()?, 80).into();
        assert_eq!(eventually(|| http::get(address, "/"))?, name);
        let from_user = format!("exec {name} -c user -- sh -c 'id -u; wget -qO- localhost'");
        assert_eq!(cluster.kubectl(&from_user)?, format!("1000\n{name}"));

        let file = cluster.node().path("script");
        std::fs::write(&file, SCRIPT)?;
        let inside = cluster.kubectl(&format!("exec -i {name} -c app -- sh -e <{file:?}"))?;
        let outside = on_host(&format!(
            "cd {dir:?}; stat -c '%n %u:%g' *; stat -c %u:%g /var/lib/kubelet/pods/*/volumes/*/empty/f"
        ))?;
        cluster.kubectl(&format!("delete pod {name}"))?;
        eventually(|| on_host("! ls /var/lib/kubelet/pods/*/volumes/*/empty"))?;
        Ok([inside, outside])
    };
    let ours = observe("ours", Some("squeezy"))?;
    assert!(ours[0].starts_with("0 1 65536\nuid=0(root)"), "{ours:?}");
    assert_eq!(ours[1], "by-root 0:0\nby-user 1000:1000\nold 1000:7\n5:6");
    cluster.node().wait_until_empty()?;
    assert_eq!(ours, observe("runc", None)?);
    cluster.history.ensure_restarts(&[])
}
