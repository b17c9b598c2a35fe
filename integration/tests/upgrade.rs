//! `make test-upgrade`: this tree's package is installed over the last release's, under its pods.

use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use serde_json::Value;
use squeezy_integration::cri::Cri;
use squeezy_integration::host::{self, PodNetwork};
use squeezy_integration::packages::{DPKG, Mounts};
use squeezy_integration::{Containerd, Node, Output, Size, built, eventually, on_host};

/// It has every key that the release has.
const CONFIG: &str = "
    [vm]
    max_memory = '2Gi'
    shared_memory = '320Mi'
    cache_seconds = 30
    cpus = 2
    spares = 0
    sleep_after_seconds = 0
    sleep_directory = '/var/tmp'
    vmm = 'qemu'
    cloud_hypervisor = '/usr/bin/cloud-hypervisor'
    scratch_disk = 'all'
    sysctls.vm.max_map_count = 262144
    idle_seconds = 600
    timeout_seconds = 90
    cgroup_driver = 'cgroupfs'
    accelerator = 'auto'
    qemu = '/usr/bin/qemu-system-x86_64'
    kernel = '/usr/share/squeezy/vmlinuz'
    [security]
    privileged_pools = ['k8s.io/*']
    vms_per_namespace = 8
    [pools.other.vm]
    cpus = 1";

/// A node that has the release installed.
struct Host {
    _mounts: Mounts,
    node: Node,
}

fn install(dir: &str) -> Result<()> {
    on_host(&format!("{DPKG} --install {:?}/*.deb", built(dir)?)).map(drop)
}

fn containerd() -> Containerd {
    Containerd {
        prefix: Some("/usr".into()),
        ..Containerd::default()
    }
}

fn released() -> Result<Host> {
    let node = Node::new(containerd(), CONFIG)?;
    let _mounts = Mounts::for_dpkg(&node)?;
    install("released").map(|()| Host { _mounts, node })
}

fn upgrade() -> Result<()> {
    install("package")
}

fn json(command: &str) -> Result<Value> {
    Ok(serde_json::from_str(&on_host(&format!(
        "squeezy {command} --json"
    ))?)?)
}

/// The name of the only VM.
fn only_vm() -> Result<String> {
    on_host("ls /run/squeezy/vms")
}

/// The path of every field in a JSON value.
fn fields(value: &Value, path: &str) -> BTreeSet<String> {
    match value {
        Value::Object(map) => (map.iter())
            .flat_map(|(key, value)| fields(value, &format!("{path}.{key}")))
            .collect(),
        Value::Array(items) => items.iter().flat_map(|item| fields(item, path)).collect(),
        _ => [path.into()].into(),
    }
}

/// Whether `new` has each of the fields of `old`, with the same value.
fn includes(new: &Value, old: &Value) -> bool {
    match old {
        Value::Object(map) => map.iter().all(|(key, old)| includes(&new[key], old)),
        _ => new == old,
    }
}

#[test]
fn old_pods_run_on_and_new_pods_get_a_new_vm() -> Result<()> {
    let (host, network) = (released()?, PodNetwork::new(1)?);
    let node = &host.node;
    let old = node.run("old").flags(&network.flags());
    let mut workload = old.limit(Size::mib(64)).kept_workload()?;
    workload.ask("touch 16")?;
    let name = only_vm()?;
    upgrade()?;

    let mut new = node.run("new").workload_with_data()?;
    let vms = node.vms()?;
    assert_eq!(Vec::from_iter(vms.iter().map(|vm| vm.pods)), [1, 1]);
    // The old shim replaces its supervisor from a program that has been removed.
    let old = host::status(format!("/run/squeezy/vms/{name}"))?;
    host::signal(old.supervisor_pid, Signal::SIGKILL)?;
    assert!(on_host(&format!("squeezy logs {name}"))?.contains("VM booted"));
    workload.ask("verify")?;
    node.exec("old", "ping -c 1 10.79.1.1")?.success()?;
    node.tasks()?.set_limit("old", Size::mib(128))?;
    on_host("squeezy ls | grep -E '^    old +running +128 MiB'")?;

    let refused = Output::of_script(&format!("squeezy stop {name}"))?;
    assert!(refused.stderr.contains("still has pods (1)"), "{refused:?}");
    assert!(on_host(&format!("squeezy drain {name}"))?.ends_with("is draining"));
    on_host(&format!("squeezy ls | grep '^{name} .* draining'"))?;
    node.remove("old")?;
    eventually(|| node.vm())?;
    assert_ne!(only_vm()?, name);
    new.ask("verify").map(drop)
}

#[test]
fn the_release_can_be_installed_again_under_this_trees_pods() -> Result<()> {
    let host = released()?;
    let node = &host.node;
    let mut old = node.run("old").workload_with_data()?;
    upgrade()?;
    let mut new = node.run("new").workload_with_data()?;
    install("released")?;

    let mut again = node.run("again").workload_with_data()?;
    let mut pods = Vec::from_iter(node.vms()?.iter().map(|vm| vm.pods));
    pods.sort();
    assert_eq!(pods, [1, 2]);
    assert_eq!(node.exec("new", "echo here")?.success()?, "here");
    upgrade()?;
    node.run("last").sh("true")?.success()?;
    for workload in [&mut old, &mut new, &mut again] {
        workload.ask("verify")?;
        assert_eq!(workload.finish()?, 0);
    }
    Ok(())
}

#[test]
fn an_old_vm_can_be_stopped_by_force_and_keeps_its_logs() -> Result<()> {
    let host = released()?;
    let mut workload = host.node.run("old").workload()?;
    let name = only_vm()?;
    upgrade()?;
    assert!(on_host("squeezy stop --force default")?.ends_with("has stopped"));
    assert_eq!(workload.wait()?, 255);
    assert_eq!(json("ls")?["failed_vms"][0]["cause"], "it was told to stop");
    assert!(on_host(&format!("squeezy logs {name}"))?.contains("VM booted"));
    host.node.wait_until_gone()
}

#[test]
fn the_package_is_removed_once_the_old_vms_are_empty() -> Result<()> {
    let host = released()?;
    let node = &host.node;
    let unattended = node.run("a").annotation("io.containerd.squeezy.pool", "a");
    unattended.sh("true")?.success()?;
    node.wait_until_empty()?;
    let supervisor = node.vm()?.supervisor_pid;
    let mut workload = node.run("old").workload_with_data()?;
    // The new programs will have to stop this VM.
    host::signal(supervisor, Signal::SIGKILL)?;
    upgrade()?;

    let remove = format!("{DPKG} --remove squeezy");
    let refused = Output::of_script(&remove)?;
    assert!(refused.stderr.contains("still has pods"), "{refused:?}");
    workload.ask("verify")?;
    assert_eq!(workload.finish()?, 0);
    node.wait_until_empty()?;
    on_host(&remove)?;
    assert!(!std::fs::exists("/run/squeezy")?);
    node.wait_until_gone()
}

#[test]
fn an_old_vm_with_no_supervisor_is_left_to_its_own_shim() -> Result<()> {
    let host = released()?;
    let node = &host.node;
    node.run("old")
        .flags(&node.volume("v", "rw")?)
        .detach(&[])?;
    upgrade()?;
    // In the release, a task's pid is a thread of its shim.
    let (shim, old, name) = (node.tasks()?.get("old")?.pid, node.vm()?, only_vm()?);
    host::signal(shim, Signal::SIGSTOP)?;
    host::signal(old.supervisor_pid, Signal::SIGKILL)?;
    eventually(|| {
        let refused = Output::of_script("squeezy stop --all")?;
        ensure!(
            refused.stderr.contains("supervisor has died"),
            "{refused:?}"
        );
        Ok(())
    })?;
    // A new VM's boot looks at every dead supervisor.
    node.run("new").sh("true")?.success()?;
    host::signal(shim, Signal::SIGCONT)?;
    let now = eventually(|| host::status(format!("/run/squeezy/vms/{name}")))?;
    assert_eq!((now.vmm_pid, now.pods), (old.vmm_pid, 1));
    let script = "touch /v/f; sysctl -n vm.max_map_count";
    assert_eq!(node.exec("old", script)?.success()?, "262144");
    node.remove("old")
}

#[test]
fn a_config_that_names_the_releases_kernel_is_told_so() -> Result<()> {
    let host = released()?;
    on_host("cp /usr/share/squeezy/vmlinuz /run/vmlinuz")?;
    upgrade()?;
    host.node.set_config("vm.kernel = '/run/vmlinuz'")?;
    let said = host.node.run("a").sh("true")?.stderr;
    assert!(
        said.contains("and not for squeezy2: rebuild [vm] kernel"),
        "{said}"
    );
    Ok(())
}

#[test]
fn an_empty_dirs_disk_of_the_release_opens_whole_after_a_stop_or_a_crash() -> Result<()> {
    let cri = Cri::new(containerd())?;
    cri.node.set_config(CONFIG)?;
    let _mounts = Mounts::for_dpkg(&cri.node)?;
    install("released")?;
    let pod = cri.pod("pod").run()?;
    let volumes = [
        pod.volume("empty-dir", "stopped")?,
        pod.volume("empty-dir", "crashed")?,
    ];
    let write =
        "cd /v; mkdir -p a/b; cp /large a/b; fallocate -l 8M promised; seq 999 >small; sync";
    pod.container("stops", write)
        .mount(&volumes[0], "/v")
        .output()?;
    let crashes = pod.container("crashes", "exec workload pause");
    let crashes = crashes.mount(&volumes[1], "/v").start()?;
    crashes.sh(write)?;
    host::signal(cri.node.vm()?.vmm_pid, Signal::SIGKILL)?;
    crashes.wait()?;
    cri.remove_all_pods()?;
    upgrade()?;

    let pod = cri.pod("pod").run()?;
    let read = "set -e; cd /v; cmp /large a/b/large; seq 999 | cmp - small; cp /large promised; ls";
    for (name, volume) in ["one", "two"].into_iter().zip(&volumes) {
        let listed = pod.container(name, read).mount(volume, "/v").output()?;
        assert_eq!(listed, "a\npromised\nsmall");
    }
    cri.remove_all_pods()?;
    let check = |volume| on_host(&format!("e2fsck -fn {volume:?}/.squeezy-scratch-disk/ext4"));
    volumes
        .iter()
        .try_for_each(|volume| check(volume).map(drop))
}

#[test]
fn the_config_the_json_fields_and_the_metrics_stay() -> Result<()> {
    let host = released()?;
    let node = &host.node;
    node.run("stays").limit(Size::mib(64)).detach(&[])?;
    let mut exits = node.run("exits").kept_workload()?;
    exits.ask("touch 16")?;
    node.kill("exits")?;
    node.unplugged("exits")?;
    let (file, address) = (node.path("squeezy.toml"), node.path("containerd.sock"));
    let config = format!("config --config {file:?}");
    let check = format!("check --config {file:?} --address {address:?}");
    let outputs = || {
        let all = ["ls", "top --count 1", &check].map(|c| Ok(fields(&json(c)?, "")));
        all.into_iter().collect::<Result<Vec<_>>>()
    };
    let metrics = || {
        let text = on_host("squeezy metrics | grep -v '^# HELP'")?;
        let series = text.lines().filter_map(|line| line.rsplit_once(' '));
        anyhow::Ok(Vec::from_iter(
            series.map(|(a, b)| (a.to_owned(), b.to_owned())),
        ))
    };
    let (old_config, old_fields, old_metrics) = (json(&config)?, outputs()?, metrics()?);
    assert!(old_fields[0].contains(".latest_unplugs.container"));
    upgrade()?;

    let new_config = json(&config)?;
    assert!(
        includes(&new_config, &old_config),
        "{new_config} {old_config}"
    );
    let new_metrics = metrics()?;
    for (series, old) in &old_metrics {
        let new = new_metrics.iter().find(|(name, _)| name == series);
        let (_, new) = new.with_context(|| format!("no {series}"))?;
        // A gauge has labels that name the VM, and may have moved.
        let has_moved = series.contains("vm=")
            // The running container gives back the blocks that it has plugged ahead.
            || (series == "squeezy_returned_bytes_total" && new.parse::<u64>()? > old.parse()?);
        ensure!(new == old || has_moved, "{series} {old} {new}");
    }
    for (new, old) in outputs()?.iter().zip(&old_fields) {
        assert!(new.is_superset(old), "{:?}", old - new);
    }
    // The release has booted two VMs, and this tree's check has added one for each pool.
    on_host("squeezy metrics | grep -x 'squeezy_boots_total 4'").map(drop)
}
