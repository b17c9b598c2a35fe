//! An OCI spec, an exec's process and an update's resources, on their way to the guest.

#![no_main]

use std::path::{Component, Path, PathBuf};
use std::sync::LazyLock;

use libfuzzer_sys::fuzz_target;
use serde_json::Value;
use squeezy_api::CpuClaim;
use squeezy_config::Config;
use squeezy_shim::spec::{self, GuestPids, GuestSpec};
use squeezy_shim::storage::{PodMounts, Volumes};
use tokio::runtime::Runtime;

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_all().build().unwrap()
});

/// The only directory that a mount's source can lead to.
const BUNDLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/seeds");

fn translate(mut spec: GuestSpec) {
    let _ = (spec.names(), spec.pods_cgroup(), spec.termination_log());
    let _ = (spec.pod_memory(), spec.pod_shares(), spec.memory_to_grant());
    assert!(!spec.pool.to_string().contains(char::is_control));
    assert!(!spec.in_privileged_pool);

    for mount in spec.mounts_mut() {
        let parts = mount.source().iter().flat_map(|source| source.components());
        let inside = PathBuf::from_iter(parts.filter(|part| matches!(part, Component::Normal(_))));
        mount.set_source(Some(inside));
    }
    let (bundle, mut pod) = (Path::new(BUNDLE), PodMounts::default());
    let _ = RUNTIME.block_on(Volumes::plan(&mut spec, bundle, &mut pod));

    let for_guest: Value = serde_json::from_slice(&spec.encode().unwrap()).unwrap();
    assert!(for_guest["hooks"].is_null() && for_guest["annotations"].is_null());
    // A container that lacked one of these would be in the agent's.
    let namespaces = for_guest["linux"]["namespaces"].as_array().unwrap();
    for kind in ["mount", "pid", "network", "ipc", "uts"] {
        assert!(namespaces.iter().any(|one| one["type"] == kind), "{kind}");
    }
}

fuzz_target!(|json: &[u8]| {
    let pids = GuestPids::from([(7000, Some(42)), (7001, None)]);
    if let Ok(spec) = serde_json::from_slice(json)
        && let Ok(spec) = GuestSpec::new(spec, "default", &Config::default(), &pids)
    {
        translate(spec);
    }
    let _ = spec::exec_process(json, true);
    let (shares, cpus) = (2, None);
    let _ = spec::update(json, &mut CpuClaim { shares, cpus });
});
