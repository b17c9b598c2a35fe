//! The chart, and its DaemonSets.

use std::fs;

use anyhow::{Result, ensure};
use serde_json::json;
use squeezy_config::DEFAULT_PATH;
use squeezy_integration::cluster::{Cluster, NODE_NAME};
use squeezy_integration::{Containerd, TIMEOUT, built, installer, on_host, source, within};

#[test]
fn the_chart_installs_squeezy_changes_its_config_and_removes_it() -> Result<()> {
    let cluster = Cluster::on(installer::bare(Containerd::built_from("containerd-2")?))?;
    let (node, config) = (cluster.node(), cluster.node().path("containerd.toml"));
    installer::import(node, "k8s.io")?;
    let _etc = installer::ask_for_emulation(node)?;
    fs::remove_file(DEFAULT_PATH)?;
    crate::import_busybox(node, "k8s.io")?;
    let (program, chart) = (built("tools/helm")?, source("deploy/chart")?);
    let helm = |rest: &str| {
        on_host(&format!(
            "{}{program:?} -n runtimes {rest}",
            cluster.environment()?
        ))
    };
    let release = |settings: &str| {
        let config = format!("[vm]\naccelerator = 'emulation'\n{settings}");
        let values = json!({"config": config, "installer": {"extraArgs": installer::flags(node)}});
        let file = node.path("values.json");
        fs::write(&file, values.to_string())?;
        helm(&format!(
            "upgrade --install --create-namespace squeezy {chart:?} -f {file:?}"
        ))
    };
    release("cpus = 1")?;
    let before = fs::read_to_string(&config)?;

    let choose = |install: bool, app: &str| {
        cluster.kubectl(&format!(
            "label --overwrite node {NODE_NAME} squeezy.containerd.io/install={install}"
        ))?;
        installer::serve_restarts(node, || {
            let ready =
                format!("wait -n runtimes pod -l app={app} --for=condition=Ready --timeout=1s");
            cluster.kubectl(&ready).map(drop)
        })?;
        let labelled =
            cluster.kubectl("get nodes -l squeezy.containerd.io/runtime=true -o name")?;
        ensure!(labelled.is_empty() != install, "{labelled}");
        Ok(())
    };
    choose(true, "squeezy-install")?;
    cluster.kubectl(&format!("apply -f {:?}", source("deploy/example.yaml")?))?;
    cluster.scale("hello", 1)?;
    assert_eq!(node.vm()?.pods, 1);
    assert_eq!(cluster.kubectl("exec deployment/hello -- nproc")?, "1");
    let rolled_out = |name: &str| {
        let status = format!("rollout status -n runtimes daemonset/{name} --timeout=1s");
        within(TIMEOUT, || cluster.kubectl(&status))
    };
    rolled_out("squeezy-metrics")?;

    release("cpus = 2")?;
    rolled_out("squeezy-install")?;
    assert!(fs::read_to_string(DEFAULT_PATH)?.contains("cpus = 2"));
    helm("rollback squeezy")?;
    rolled_out("squeezy-install")?;
    assert!(fs::read_to_string(DEFAULT_PATH)?.contains("cpus = 1"));
    cluster.scale("hello", 0)?;
    node.wait_until_empty()?;

    choose(false, "squeezy-uninstall")?;
    assert_eq!(fs::read_to_string(&config)?, before);
    assert!(!node.path("opt").exists() && !fs::exists(DEFAULT_PATH)?);
    helm("uninstall squeezy")?;
    cluster.history.ensure_restarts(&[])
}
