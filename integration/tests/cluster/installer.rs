//! The DaemonSets in `deploy/installer.yaml`.

use std::fs;

use anyhow::{Result, ensure};
use squeezy_integration::cluster::{Cluster, NODE_NAME};
use squeezy_integration::{Containerd, installer, source};

#[test]
fn a_label_installs_squeezy_and_another_removes_it() -> Result<()> {
    let cluster = Cluster::on(installer::bare(Containerd::built_from("containerd-2")?))?;
    let (node, config) = (cluster.node(), cluster.node().path("containerd.toml"));
    installer::import(node, "k8s.io")?;
    let _config = installer::ask_for_emulation(node)?;
    crate::import_busybox(node, "k8s.io")?;
    let flags = installer::flags(node)
        .map(|flag| format!("{flag:?}"))
        .join(", ");
    let manifest = fs::read_to_string(source("deploy/installer.yaml")?)?;
    fs::write(
        node.path("installer.yaml"),
        manifest.replace("install]", &format!("install, {flags}]")),
    )?;
    cluster.kubectl(&format!("apply -f {:?}", node.path("installer.yaml")))?;
    let before = fs::read_to_string(&config)?;

    let choose = |install: bool, app: &str| {
        cluster.kubectl(&format!(
            "label --overwrite node {NODE_NAME} squeezy.containerd.io/install={install}"
        ))?;
        installer::serve_restarts(node, || {
            let ready =
                format!("wait -n kube-system pod -l app={app} --for=condition=Ready --timeout=1s");
            cluster.kubectl(&ready).map(drop)
        })?;
        let labelled =
            cluster.kubectl("get nodes -l squeezy.containerd.io/runtime=true -o name")?;
        ensure!(labelled.is_empty() != install, "{labelled}");
        Ok(())
    };
    choose(true, "squeezy-install")?;
    for file in ["runtimeclass", "example"] {
        cluster.kubectl(&format!(
            "apply -f {:?}",
            source(&format!("deploy/{file}.yaml"))?
        ))?;
    }
    cluster.scale("hello", 1)?;
    assert_eq!(node.vm()?.pods, 1);
    cluster.scale("hello", 0)?;
    node.wait_until_empty()?;

    choose(false, "squeezy-uninstall")?;
    assert_eq!(fs::read_to_string(&config)?, before);
    assert!(!node.path("opt").exists());
    cluster.history.ensure_restarts(&[])
}
