//! No container is restored from the snapshot of one that could have read something else.

use std::fs;

use anyhow::Result;
use containerd_client::services::v1::CreateTaskRequest;
use squeezy_integration::cri::{ContainerSpec, Pod, api, publish};
use squeezy_integration::image::Image;
use squeezy_integration::{IMAGE, Node, SNAPSHOT, SNAPSHOT_AT, Size, erofs, eventually};

use crate::{is_restored, pod, server, start};

fn with_volumes<'a>(pod: &'a Pod, shared: &std::path::Path) -> Result<ContainerSpec<'a>> {
    let (secret, scratch) = (
        pod.volume("secret", "keys")?,
        pod.volume("empty-dir", "tmp")?,
    );
    if !secret.join("key").exists() {
        publish(&secret, 1)?;
    }
    let server = server(pod, "").mount_read_only(&secret, "/keys");
    let server = server.edit(|config| config.command[2] = config.command[2].replace("48", "1"));
    Ok(server
        .mount(&scratch, "/scratch")
        .mount_read_only(shared, "/data"))
}

#[test]
fn any_difference_gives_a_cold_start() -> Result<()> {
    let cri = start()?;
    let data = cri.node.path("data");
    fs::create_dir(&data)?;
    fs::write(data.join("model"), "one")?;
    let first = pod(&cri, "first")?;
    with_volumes(&first, &data)?.start()?;
    cri.node.wait_for_snapshots(1)?;

    type Edit = for<'a> fn(ContainerSpec<'a>) -> ContainerSpec<'a>;
    let restores = |pod: Pod, edit: Edit| {
        let is_restored = is_restored(edit(with_volumes(&pod, &data)?));
        pod.remove().and(is_restored)
    };
    let edits: [(&str, Edit); 4] = [
        ("environment", |it| {
            let (key, value) = ("MODE".into(), "other".into());
            it.edit(|config| config.envs.push(api::KeyValue { key, value }))
        }),
        ("capabilities", |it| it.add_capabilities(&["SYS_NICE"])),
        ("memory", |it| it.limit(Size::mib(128))),
        ("cpu", |it| {
            it.resources(|all| (all.cpu_quota, all.cpu_period) = (90_000, 100_000))
        }),
    ];
    for (name, edit) in edits {
        assert!(!restores(pod(&cri, name)?, edit)?, "{name}");
    }

    let other = pod(&cri, "secret")?;
    (1..=2).try_for_each(|version| publish(&other.volume("secret", "keys")?, version))?;
    assert!(!restores(other, |it| it)?);
    let other = pod(&cri, "initialized")?;
    fs::write(other.volume("empty-dir", "tmp")?.join("settings"), "")?;
    assert!(!restores(other, |it| it)?);
    let other = cri.pod("pool").annotation(SNAPSHOT, "web");
    assert!(!restores(other.in_namespace("other").run()?, |it| it)?);
    assert!(!restores(cri.pod("plain").run()?, |it| it)?);
    assert!(restores(pod(&cri, "same")?, |it| it)?);

    fs::write(data.join("model"), "two")?;
    let second = pod(&cri, "model")?;
    let count = cri.node.snapshots()?.len();
    assert!(!is_restored(with_volumes(&second, &data)?)?);
    cri.node.wait_for_snapshots(count + 1)?;

    // The same name, for other layers.
    cri.node
        .import(&Image::named(IMAGE).file("new", 0o644, ""), "k8s.io")?;
    eventually(|| {
        let probe = cri.pod("probe").run()?;
        let has_new = probe.container("probe", "ls /new").output();
        probe.remove().and(has_new)
    })?;
    assert!(!restores(pod(&cri, "image")?, |it| it)?);
    Ok(())
}

#[test]
fn what_changes_under_a_container_spoils_its_snapshot() -> Result<()> {
    let cri = start()?;
    let not_taken = |pod: &str, cause: &str| {
        eventually(|| cri.node.logged(&["snapshot not taken", pod, cause]))
    };
    let wait = "until [ -e /tmp/go ]; do sleep 0.1; done";

    let updated = pod(&cri, "updated")?;
    let settings = updated.volume("configmap", "settings")?;
    publish(&settings, 1)?;
    let container = server(&updated, wait)
        .mount_read_only(&settings, "/settings")
        .start()?;
    publish(&settings, 2)?;
    eventually(|| container.sh("grep 'value 2' /settings/key && touch /tmp/go"))?;
    not_taken("updated", "/settings")?;

    let resized = pod(&cri, "resized")?;
    let container = server(&resized, wait).start()?;
    container.set_limit(Size::mib(128))?;
    container.sh("touch /tmp/go")?;
    not_taken("resized", "its limits")?;

    let stateful = pod(&cri, "stateful")?;
    let volume = stateful.volume("csi", "data")?;
    server(&stateful, "echo >/data/id")
        .mount(&volume, "/data")
        .start()?;
    not_taken("stateful", "/data")?;

    let shared = pod(&cri, "shared")?;
    let volume = shared.volume("empty-dir", "both")?;
    let part = shared.sub_path(&volume, "part", "web")?;
    let container = server(&shared, wait)
        .mount_read_only(&part, "/both")
        .start()?;
    shared
        .container("sidecar", "echo >/mine/part/file")
        .mount(&volume, "/mine")
        .output()?;
    container.sh("touch /tmp/go")?;
    not_taken("shared", "/both")?;

    assert!(cri.node.snapshots()?.is_empty());
    Ok(())
}

#[test]
fn a_container_that_has_been_told_to_stop_leaves_no_snapshot() -> Result<()> {
    let node = Node::start()?;
    node.set_config(&node.snapshots_config())?;
    let script = "trap 'httpd -h /etc' TERM; mkfifo /never; while :; do read </never; done";
    node.run("web")
        .annotation(SNAPSHOT, "web")
        .detach(&["sh", "-c", script])?;
    eventually(|| node.exec("web", "test -p /never")?.success())?;
    node.ctr(&["task", "kill", "web"])?;
    eventually(|| node.logged(&["snapshot not taken", "a signal"]))
}

/// Files that may differ between replicas are the only way to show this without a race.
#[test]
fn no_replica_has_another_users_file_open() -> Result<()> {
    let cri = start()?;
    let start = |name: &str, owner| {
        let pod = pod(&cri, name)?;
        fs::write(pod.path("hosts"), "")?;
        std::os::unix::fs::chown(pod.path("hosts"), Some(owner), None)?;
        is_restored(server(&pod, "exec 3</etc/hosts").mount(&pod.path("hosts"), "/etc/hosts"))
    };
    start("first", 7)?;
    cri.node.wait_for_snapshots(1)?;
    assert!(start("same", 7)? && !start("other", 8)?);
    cri.node
        .logged(&["cold start", "is not the file that it had open"])
}

/// After a reboot, another image's layers may be mounted at the same paths.
#[test]
fn an_erofs_layer_is_known_by_its_image_and_not_by_where_it_is_mounted() -> Result<()> {
    let node = Node::start()?;
    node.set_config(&node.snapshots_config())?;
    let tasks = node.tasks()?;
    let start = |id: &str, images: &str, mounts: &str| {
        let run = node.run(id).annotation(SNAPSHOT, "true");
        run.annotation(SNAPSHOT_AT, "program").create(&[
            "sh",
            "-c",
            "cat /dev/checkpoint >/how; exec sleep 999",
        ])?;
        let mut rootfs = tasks.snapshot(id)?;
        erofs::convert(&mut rootfs[0], &node.path(images), &node.path(mounts))?;
        let request = CreateTaskRequest {
            rootfs,
            ..Default::default()
        };
        tasks.create_with(id, request)?;
        tasks.start(id)?;
        let how = eventually(|| node.exec(id, "grep . /how")?.success())?;
        node.remove(id).map(|()| how)
    };
    assert_eq!(start("first", "one", "here")?, "cold");
    assert_eq!(start("other", "two", "here")?, "cold");
    assert_eq!(start("same", "one", "there")?, "restored");
    Ok(())
}
