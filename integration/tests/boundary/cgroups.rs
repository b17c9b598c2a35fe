//! The VM's cgroup on the host.

use std::fs;

use anyhow::{Context, Result, ensure};
use serde_json::json;
use squeezy_cgroup::{Driver, VmCgroup};
use squeezy_integration::{Node, Size, eventually, host};

#[test]
fn it_holds_the_vm_and_follows_the_grant() -> Result<()> {
    let node = Node::with_config("vm.shared_memory = '1Gi'\nvm.max_memory = '4000Mi'")?;
    node.run("first").sh("true")?.success()?;
    node.wait_until_empty()?;
    let dir = host::vm_dirs().remove(0);
    let cgroup = VmCgroup::new(
        &dir.file_name().context("no name")?.to_string_lossy(),
        None,
        Driver::Cgroupfs,
    );
    let members = fs::read_to_string(cgroup.dir()?.join("cgroup.procs"))?;
    // QEMU, and two of each file server.
    assert_eq!(members.lines().count(), 5);
    // KVM's tables for 4000 MiB.
    let slots = if node.vm()?.emulated { 0 } else { 10 };
    let empty = Size::mib(1024 + 8 + 512 + slots);
    assert_eq!(cgroup.memory()?.limit, Some(empty));

    let mut workload = node.run("a").limit(Size::mib(336)).workload()?;
    assert_eq!(cgroup.memory()?.limit, Some(empty + Size::mib(1024 + 8)));
    let before = cgroup.memory()?.pinned();
    workload.ask("touch 128")?;
    assert!(cgroup.memory()?.pinned() - before >= Size::mib(120));
    workload.finish()?;
    eventually(|| {
        ensure!(cgroup.memory()?.limit == Some(empty));
        Ok(())
    })
}

const UNITS: [(&str, &str); 3] = [
    (
        "dbus.socket",
        "[Socket]\nListenStream=/run/dbus/system_bus_socket",
    ),
    (
        "dbus.service",
        "Requires=dbus.socket\n[Service]\nType=notify\nExecStart=/usr/bin/dbus-daemon --nofork \
         --address=systemd: --config-file=/units/bus.conf",
    ),
    (
        "capped.service",
        "Requires=dbus.service\nAfter=dbus.service\nSuccessAction=exit-force\nFailureAction=exit-force\n\
         [Service]\nType=oneshot\nStandardOutput=append:/units/output\nExecStart=/capped\n\
         Environment=DBUS_SYSTEM_BUS_ADDRESS=unix:path=/run/dbus/system_bus_socket",
    ),
];

const BUS: &str = r#"<busconfig><type>system</type><listen>systemd:</listen><policy context="default">
<allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/></policy></busconfig>"#;

/// Runs `capped` in a container that has the host's systemd, and returns the cgroups that it used.
fn under_systemd(on_runc: bool) -> Result<String> {
    let node = Node::with_config("security.privileged_pools = ['default']")?;
    let units = node.volume("units", "rw")?;
    fs::write(node.path("units/bus.conf"), BUS)?;
    for (name, text) in UNITS {
        fs::write(
            node.path("units").join(name),
            format!("[Unit]\nDefaultDependencies=no\n{text}\n"),
        )?;
    }
    let run = node
        .run("a")
        .on_runc(on_runc)
        .flags(&units)
        .flags(&["--cap-add", "CAP_SYS_ADMIN"]);
    let run = run.flags(&[
        "--env",
        "container=test",
        "--env",
        "SYSTEMD_UNIT_PATH=/units:",
    ]);
    run.create(&[
        "/usr/lib/systemd/systemd",
        "--unit=capped.service",
        "--log-target=console",
    ])?;
    node.tasks()?.edit_spec("a", |spec| {
        let capped = env!("CARGO_BIN_EXE_capped");
        let binds = [
            ("/usr", "/usr"),
            ("/lib", "/lib"),
            ("/lib64", "/lib64"),
            (capped, "/capped"),
        ];
        let binds = binds.map(
            |(from, to)| json!({"source": from, "destination": to, "options": ["bind", "ro"]}),
        );
        let mounts = spec["mounts"].as_array_mut().unwrap();
        mounts.extend(binds);
        mounts.push(json!({"type": "cgroup", "source": "cgroup", "destination": "/sys/fs/cgroup"}));
        spec["linux"]["namespaces"]
            .as_array_mut()
            .unwrap()
            .push(json!({"type": "cgroup"}));
    })?;
    let tasks = node.tasks()?;
    tasks.create("a", &node.path("log"))?;
    tasks.start("a")?;
    let status = tasks.wait("a")?;
    node.remove("a")?;
    let output = fs::read_to_string(node.path("units/output")).unwrap_or_default();
    ensure!(
        status == 0,
        "{status}: {output}\n{}",
        fs::read_to_string(node.path("log"))?
    );
    Ok(output)
}

fn expected(root: &str) -> String {
    format!("{root}/squeezy-capped\n{root}/system.slice/squeezy-capped.scope/vm\n")
}

#[test]
fn both_drivers_cap_it_on_v2_inside_a_vm() -> Result<()> {
    assert_eq!(under_systemd(false)?, expected("/sys/fs/cgroup"));
    Ok(())
}

#[test]
fn both_drivers_cap_it_on_this_machines_version() -> Result<()> {
    let v1 = "/sys/fs/cgroup/memory";
    let root = if fs::exists(v1)? {
        v1
    } else {
        "/sys/fs/cgroup"
    };
    assert_eq!(under_systemd(true)?, expected(root));
    Ok(())
}
