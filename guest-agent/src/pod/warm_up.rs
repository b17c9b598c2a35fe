//! A spare VM's warm-up: one pod of the agent's own, which starts, exits and leaves nothing.
//!
//! The first real pod then finds the trunk set up, and its code translated if the VM is emulated.

use std::fs::{self, File};

use oci_spec::runtime::Spec;
use serde_json::json;
use squeezy_error::{Context, Error, Result};
use squeezy_network::Tag;
use squeezy_protocol::agent::{AddPodRequest, CreateRequest, Rootfs};
use squeezy_util::Size;

use super::container::Container;
use super::registry::Registry;

/// The argument that makes the agent the warm-up's program, which exits at once.
pub const ARGUMENT: &str = "warm-up";

/// The supervisor's numbers count up, so they never reach these.
const POD: u64 = u64::MAX;
const PAUSE: u64 = POD - 1;
const CONTAINER: u64 = POD - 2;
const LIMIT: Size = Size::mib(16);
const DISK: &str = "/run/warm-up";

/// One interface, on the tag that the supervisor gives out last.
fn network() -> Vec<u8> {
    let mac = [2, 0, 0, 0, 0, 2];
    let link = json!({"name": "eth0", "index": 2, "mtu": 1500, "mac": mac, "uses_arp": true, "sysctls": []});
    let settings = json!({"interfaces": [link], "has_resolver": false, "requests": []});
    json!([settings, [Tag::all().last()]]).to_string().into()
}

/// A container as CRI would ask for it, with the initramfs for an image. It joins the namespaces of
/// the process `pause`, or else is the pause container.
fn request(pause: Option<u32>) -> CreateRequest {
    let shared = |kind: &str, file: &str| {
        let path = pause.map(|pid| format!("/proc/{pid}/ns/{file}"));
        json!({"type": kind, "path": path})
    };
    let mut spec = json!(Spec::default());
    spec["process"]["args"] = json!(["/init", ARGUMENT]);
    spec["root"]["readonly"] = pause.is_none().into();
    spec["linux"]["namespaces"] = json!([
        {"type": "pid"}, {"type": "mount"}, {"type": "cgroup"},
        shared("ipc", "ipc"), shared("uts", "uts"), shared("network", "net"),
    ]);
    spec["linux"]["resources"]["cpu"] = json!({"shares": 2});
    let mut rootfs = Rootfs::new();
    rootfs.lower.push("/".into());
    if pause.is_some() {
        spec["hostname"].take();
        spec["linux"]["resources"]["memory"] = json!({"limit": LIMIT.bytes()});
        let disk = rootfs.disk.mut_or_insert_default();
        (disk.path, disk.mode) = (DISK.into(), 0o755);
    }
    CreateRequest {
        pod: POD,
        container: pause.map_or(PAUSE, |_| CONTAINER),
        pause: pause.is_none(),
        name: ARGUMENT.into(),
        spec: spec.to_string().into(),
        rootfs: Some(rootfs).into(),
        pod_network: true,
        ..Default::default()
    }
}

async fn run_pod(registry: &Registry) -> Result<()> {
    File::create(DISK).context("make a disk")?;
    registry.pod(POD)?.connect(&network(), None).await?;
    let pause = registry.create(request(None)).await?;
    registry.create(request(Some(pause.pid))).await?;
    let container = registry.container(CONTAINER)?;
    container.blocking(Container::start).await?;
    match container.process(0)?.wait().await {
        0 => Ok(()),
        status => Err(Error::Failed(format!("its program ended with {status}"))),
    }
}

pub async fn run() -> Result<()> {
    // With its own registry, the pod shows in none of the VM's figures.
    let registry = Registry::default();
    let pod = AddPodRequest {
        pod: POD,
        name: ARGUMENT.into(),
        ..Default::default()
    };
    registry.add_pod(pod).await?;
    let ran = run_pod(&registry).await;
    let removed = registry.remove_pod(POD).await;
    let unlinked = fs::remove_file(DISK).context("remove the disk");
    ran.and(removed).and(unlinked)
}
