//! containerd's CRI plugin, with Squeezy and runc as handlers, on a CNI bridge.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use serde_json::json;

use crate::{Containerd, IMAGE, Output, built};

pub const BRIDGE: &str = "pods";
/// The host's address on the bridge.
pub const GATEWAY: &str = "10.88.0.1";
pub const MTU: u32 = 4000;

/// Writes CNI's config in `dir`, and returns containerd's.
pub fn set_up(dir: &Path) -> Result<String> {
    let (rest, config) = (without_squeezy(dir)?, dir.join("squeezy.toml"));
    Ok(format!(
        "{rest}
         [plugins.'io.containerd.grpc.v1.cri'.containerd.runtimes.runc]
         runtime_type = 'io.containerd.runc.v2'
         [plugins.'io.containerd.grpc.v1.cri'.containerd.runtimes.squeezy]
         runtime_type = 'io.containerd.squeezy.v2'
         pod_annotations = ['io.containerd.squeezy.*']
         options = {{ ConfigPath = {config:?} }}
        "
    ))
}

/// containerd 2 with conda-forge's runc, which both have what a pod's user namespace needs. It
/// refuses such a pod on a runtime that has options, so this needs [`crate::installer::link_config`].
pub fn newest() -> Result<Containerd> {
    let with_runc = |dir: &Path| {
        let (old, runc) = ("'io.containerd.runc.v2'", built("kubernetes/runc")?);
        let config = set_up(dir)?.replace("options = { ConfigPath", "# ");
        Ok(config.replace(
            old,
            &format!("{old}\noptions = {{ BinaryName = {runc:?} }}"),
        ))
    };
    Ok(Containerd {
        cri: Some(with_runc),
        ..Containerd::built_from("containerd-2")?
    })
}

pub fn without_squeezy(dir: &Path) -> Result<String> {
    // The bridge of the last node in this sandbox would remember its pods' addresses.
    Output::of(Command::new("ip").args(["link", "delete", BRIDGE]), b"")?;
    let ipam = json!({
        "type": "host-local",
        "dataDir": dir.join("addresses"),
        "ranges": [[{"subnet": "10.88.0.0/16"}], [{"subnet": "fd00:88::/64"}]],
        "routes": [{"dst": "0.0.0.0/0"}, {"dst": "::/0"}, {"dst": "10.99.0.0/24", "gw": "10.88.0.99"}],
    });
    let network = json!({
        "cniVersion": "1.0.0",
        "name": "pods",
        "plugins": [
            {"type": "bridge", "bridge": BRIDGE, "isGateway": true, "mtu": MTU, "ipam": ipam},
            {"type": "portmap", "capabilities": {"portMappings": true}},
        ],
    });
    let cni = dir.join("cni");
    fs::create_dir(&cni)?;
    fs::write(cni.join("pods.conflist"), network.to_string())?;

    Ok(format!(
        "[plugins.'io.containerd.grpc.v1.cri']
         sandbox_image = {IMAGE:?}
         restrict_oom_score_adj = true
         disable_hugetlb_controller = true
         max_container_log_line_size = -1
         cni = {{ bin_dir = '/usr/lib/cni', conf_dir = {cni:?} }}
         [plugins.'io.containerd.nri.v1.nri']
         disable = true
        "
    ))
}
