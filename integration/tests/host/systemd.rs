//! The machine's own systemd and containerd.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixListener;

use anyhow::{Context, Result, ensure};
use rustix::fs::inotify::{self, CreateFlags};
use rustix::net::sockopt::socket_peercred;
use squeezy_integration::cri::{Cri, publish, setup};
use squeezy_integration::{Containerd, IMAGE, RUNTIME, Size, eventually, host, on_host};

use crate::{installed, load, prepare_empty};

pub fn cgroup_of(pid: u32) -> Result<String> {
    let line = fs::read_to_string(format!("/proc/{pid}/cgroup"))?;
    Ok(line.trim().trim_start_matches("0::").into())
}

pub fn wait_until_no_scope() -> Result<()> {
    eventually(|| {
        let units = on_host("systemctl list-units --all --no-legend 'squeezy-*'")?;
        ensure!(units.is_empty(), "{units}");
        Ok(())
    })
}

#[test]
fn a_container_and_its_capped_vm_outlast_containerds_unit() -> Result<()> {
    prepare_empty("")?;
    load("ctr image import -", IMAGE)?;
    on_host(&format!(
        "ctr run -d --runtime {RUNTIME} --memory-limit 268435456 {IMAGE} a workload 'touch-huge 128' pause"
    ))?;
    let vm = || host::status(host::vm_dirs().first().context("no VM")?);
    let before = eventually(|| {
        let vm = vm()?;
        ensure!(vm.partitions_resident >= Size::mib(128));
        Ok(vm)
    })?;
    let cgroup = cgroup_of(before.vmm_pid)?;
    assert!(cgroup.starts_with("/system.slice/squeezy-"), "{cgroup}");
    let score = on_host(&format!("cat /proc/{}/oom_score_adj", before.vmm_pid))?;
    assert_eq!(score, "-500");
    let cap =
        || anyhow::Ok(on_host(&format!("cat /sys/fs/cgroup{cgroup}/memory.max"))?.parse::<u64>()?);
    let granted = cap()?;

    for (n, verb) in [
        "restart containerd",
        "kill -s KILL --kill-whom=main containerd",
        "daemon-reexec",
    ]
    .iter()
    .enumerate()
    {
        on_host(&format!("systemctl {verb}"))?;
        let said = eventually(|| on_host(&format!("ctr task exec --exec-id {n}-$$ a echo here")))?;
        assert_eq!((said.as_str(), cap()?), ("here", granted), "{verb}");
    }
    assert_eq!(vm()?.supervisor_pid, before.supervisor_pid);
    on_host("ctr task delete --force a; ctr container delete a")?;
    eventually(|| {
        ensure!(vm()?.partitions_resident < Size::mib(32) && cap()? < granted);
        Ok(())
    })?;
    on_host("squeezy stop --all")?;
    wait_until_no_scope()
}

pub fn with_systemd_cgroups(dir: &std::path::Path) -> Result<String> {
    Ok(setup::set_up(dir)?.replace(
        "io.containerd.runc.v2'",
        "io.containerd.runc.v2'\noptions.SystemdCgroup = true",
    ))
}

/// As [`installed`], with CRI and the systemd cgroup driver.
pub fn installed_with_cri() -> Containerd {
    Containerd {
        cri: Some(with_systemd_cgroups),
        ..installed()
    }
}

#[test]
fn pods_run_in_the_slices_that_the_kubelet_names() -> Result<()> {
    prepare_empty("")?;
    let cri = Cri::new(installed_with_cri())?;
    for handler in ["runc", "squeezy"] {
        let slice = format!("kubepods-burstable-pod{handler}.slice");
        let parent = format!("/kubepods.slice/kubepods-burstable.slice/{slice}");
        let pod = cri.pod(handler).on(handler).in_cgroup(&parent).run()?;
        let script = "cat /sys/fs/cgroup/memory.max; exec workload 'touch-huge 96'";
        let hog = pod.container("hog", script).limit(Size::mib(64)).start()?;
        assert_eq!(hog.wait()?.exit_code, 137, "{handler}");
        hog.wait_for_log("67108864")?;

        // The pod has no container now. The kubelet would kill it if its slice lost a controller.
        on_host("systemctl set-property --runtime kubepods-burstable.slice CPUWeight=50")?;
        on_host("systemctl daemon-reload")?;
        let controllers = on_host(&format!("cat /sys/fs/cgroup{parent}/cgroup.controllers"))?;
        assert!(
            controllers.contains("cpuset cpu io memory"),
            "{handler}: {controllers}"
        );
        on_host(&format!(
            "systemctl set-property --runtime {slice} TasksMax=40"
        ))?;
        let next = pod.container("next", "exec workload 'threads 20' 'threads 20'");
        assert!(next.output()?.starts_with("ok \nerror"), "{handler}");
    }
    cri.remove_all_pods()?;
    cri.node.wait_until_empty()?;
    drop(cri);
    wait_until_no_scope()
}

#[test]
fn a_pod_follows_its_slice_and_volume_when_root_has_no_inotify_instance_left() -> Result<()> {
    prepare_empty("")?;
    let cri = Cri::new(installed_with_cri())?;
    let open = || inotify::init(CreateFlags::CLOEXEC).ok();
    let held = Vec::from_iter(std::iter::from_fn(open));
    assert!(fs::File::open("/").is_ok(), "descriptors ran out first");

    let slice = "kubepods-podfollower.slice";
    let parent = format!("/kubepods.slice/{slice}");
    let pod = cri.pod("follower").in_cgroup(&parent).run()?;
    let volume = pod.volume("configmap", "settings")?;
    publish(&volume, 1)?;
    let app = pod.container("app", "exec workload pause");
    let app = app.mount_read_only(&volume, "/settings").start()?;
    let mut watcher = app.exec("workload 'watch /settings' </dev/null", false)?;
    watcher.expect(1, "ok watching\n")?;
    publish(&volume, 2)?;
    watcher.expect(1, "move:..data")?;
    on_host(&format!(
        "systemctl set-property --runtime {slice} TasksMax=40"
    ))?;
    eventually(|| {
        let said = app.sh("cat /settings/key; workload 'threads 50' </dev/null")?;
        ensure!(said.starts_with("value 2\nerror"), "{said}");
        Ok(())
    })?;

    drop(held);
    cri.remove_all_pods()?;
    cri.node.wait_until_empty()
}

#[test]
fn a_server_finds_the_pod_and_the_container_in_its_peers_cgroup() -> Result<()> {
    prepare_empty("")?;
    let cri = Cri::new(installed_with_cri())?;
    let dir = cri.node.path("agent");
    fs::create_dir(&dir)?;
    let server = UnixListener::bind(dir.join("s"))?;
    fs::set_permissions(dir.join("s"), fs::Permissions::from_mode(0o666))?;
    (cri.node).set_config(&format!("security.host_sockets = [{dir:?}]"))?;
    let slice = "/kubepods.slice/kubepods-podcaller.slice";
    let pod = cri.pod("caller").in_cgroup(slice).run()?;
    let app = pod.container("app", "exec workload pause");
    let app = app.mount_read_only(&dir, "/v").start()?;
    for (user, uid) in [("root", 0), ("user", 1000)] {
        let said = app.sh(&format!(
            "su {user} -c \"workload 'socket connect stream /v/s'\""
        ))?;
        assert_eq!(said, "ok");
        let peer = socket_peercred(server.accept()?.0)?;
        let cgroup = cgroup_of(peer.pid.as_raw_pid().unsigned_abs())?;
        assert!(
            cgroup.contains(slice) && cgroup.contains(&app.id),
            "{cgroup}"
        );
        assert_eq!(peer.uid.as_raw(), uid);
    }
    cri.remove_all_pods()?;
    cri.node.wait_until_empty()
}

#[test]
fn with_no_system_bus_a_vm_still_gets_its_scope() -> Result<()> {
    let node = crate::node("")?;
    on_host("mv /run/dbus /run/no-dbus")?;
    let started = node.run("a").detach(&[]);
    on_host("mv /run/no-dbus /run/dbus")?;
    started?;
    assert!(cgroup_of(node.vm()?.vmm_pid)?.ends_with(".scope/vm"));
    Ok(())
}
