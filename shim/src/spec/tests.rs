use serde_json::{Value, json};

use super::*;

/// A minimal spec, with each JSON pointer in `changes` set.
fn translate(changes: &[(&str, Value)]) -> Result<GuestSpec> {
    let namespaces = ["pid", "ipc", "uts", "mount", "network"].map(|kind| json!({"type": kind}));
    let mut spec = json!({
        "ociVersion": "1.0.2",
        "root": {"path": "rootfs"},
        "process": {"args": ["sh"], "cwd": "/", "user": {"uid": 0, "gid": 0}},
        "linux": {"namespaces": namespaces, "resources": {}},
    });
    for (pointer, value) in changes {
        let (parent, key) = pointer.rsplit_once('/').unwrap();
        spec.pointer_mut(parent).unwrap()[key] = value.clone();
    }
    let spec = serde_json::from_value(spec).unwrap();
    let pids = GuestPids::from([(7000, Some(42)), (7001, None)]);
    GuestSpec::new(spec, "default", &Config::default(), &pids)
}

#[test]
fn a_refusal_names_the_field() {
    let device = json!([{"path": "/dev/sda", "type": "b", "major": 8, "minor": 0}]);
    let huge = json!([{"pageSize": "2MB", "limit": 1}]);
    for (pointer, value, expected) in [
        (
            "/hooks",
            json!({"createContainer": [{"path": "/x"}]}),
            "hooks.createContainer",
        ),
        ("/linux/namespaces", json!([]), "hostNetwork"),
        (
            "/linux/namespaces/0/path",
            json!("/proc/1/ns/pid"),
            "joining \"/proc/1/ns/pid\"",
        ),
        (
            "/linux/namespaces/0/path",
            json!("/proc/7001/ns/pid"),
            "has exited",
        ),
        (
            "/mounts",
            json!([{"destination": "/sys", "type": "sysfs"}]),
            "privileged_pools",
        ),
        ("/linux/devices", device, "linux.devices"),
        (
            "/linux/sysctl",
            json!({"kernel/core_pattern": "x"}),
            "linux.sysctl[\"kernel/core_pattern\"]",
        ),
        (
            "/linux/resources/devices",
            json!([{"allow": true}]),
            "privileged_pools",
        ),
        ("/linux/resources/hugepageLimits", huge, "hugepageLimits"),
        ("/linux/resources/blockIO", json!({"weight": 10}), "blockIO"),
        (
            "/linux/resources/memory",
            json!({"limit": -2}),
            "memory limit is -2",
        ),
        ("/process/apparmorProfile", json!("mine"), "apparmorProfile"),
        ("/process/args", json!([]), "process.args"),
        ("/process/env", json!(["A=\u{0}"]), "NUL"),
        ("/annotations", json!({POOL: "x".repeat(254)}), POOL),
    ] {
        let error = translate(&[(pointer, value)]).err().unwrap().to_string();
        assert!(error.contains(expected), "{pointer}: {error}");
    }
}

#[test]
fn what_clients_send_unasked_is_accepted() {
    let accepted = translate(&[
        (
            "/hooks",
            json!({"prestart": [{"path": "/x"}], "startContainer": []}),
        ),
        ("/linux/resources/blockIO", json!({})),
        (
            "/linux/resources/devices",
            json!([{"allow": false, "access": "rwm"}]),
        ),
        (
            "/linux/resources/hugepageLimits",
            json!([{"pageSize": "2MB", "limit": 0}]),
        ),
        (
            "/linux/resources/memory",
            json!({"limit": 1 << 20, "swap": 1 << 20}),
        ),
        (
            "/process/apparmorProfile",
            json!("cri-containerd.apparmor.d"),
        ),
    ]);
    assert_eq!(accepted.unwrap().memory_to_grant(), Some(Size::mib(1)));
}

#[test]
fn zero_and_minus_one_are_no_limit() {
    for limit in [0, -1] {
        let spec = translate(&[("/linux/resources/memory", json!({"limit": limit}))]);
        assert_eq!(spec.unwrap().memory_to_grant(), None);
    }
}

#[test]
fn a_containers_namespaces_are_found_by_the_pid_that_we_gave() {
    let path = json!("/proc/7000/ns/pid");
    let spec = translate(&[("/linux/namespaces/0/path", path)]).unwrap();
    let spec = serde_json::to_value(spec.spec).unwrap();
    assert_eq!(spec["linux"]["namespaces"][0]["path"], "/proc/42/ns/pid");
}
