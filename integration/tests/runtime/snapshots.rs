//! The forms in which snapshotters and their options give a root.

use anyhow::{Result, ensure};
use containerd_client::services::v1::CreateTaskRequest;
use containerd_client::types::Mount;
use serde_json::json;
use squeezy_integration::{Node, Session, erofs};

/// Starts a container whose snapshot's overlay has been edited, and the workload in it.
fn start(node: &Node, id: &str, edit: impl FnOnce(&mut Mount) -> Result<()>) -> Result<Session> {
    let tasks = node.tasks()?;
    let mut rootfs = tasks.snapshot(id)?;
    edit(&mut rootfs[0])?;
    let request = CreateTaskRequest {
        rootfs,
        ..Default::default()
    };
    tasks.create_with(id, request)?;
    tasks.start(id)?;
    Session::start(node.exec_command(id, &["workload"]))
}

/// Whether one container finds cached what another has read.
fn shares_layers(node: &Node, edit: impl Fn(&str, &mut Mount) -> Result<()>) -> Result<bool> {
    let start = |id| {
        node.run(id).create(&[])?;
        start(node, id, |mount| edit(id, mount))
    };
    let (mut first, mut second) = (start("a")?, start("b")?);
    first.ask("read /large")?;
    let is_shared = second.ask("cached /large")? != "0";
    node.remove("a")?;
    second.ask("read /large")?;
    second.ask("write /new 1")?;
    node.remove("b")?;
    node.wait_until_empty()?;
    ensure!(node.logged(&["layers are not shared"]).is_ok() != is_shared);
    Ok(is_shared)
}

#[test]
fn only_an_option_that_matters_keeps_layers_apart_and_is_logged() -> Result<()> {
    let node = Node::start()?;
    for (option, expected) in [("fsync=volatile", true), ("redirect_dir=off", false)] {
        let add = |_: &str, mount: &mut Mount| {
            mount.options.push(option.into());
            Ok(())
        };
        assert_eq!(shares_layers(&node, add)?, expected, "{option}");
    }
    node.logged(&["layers are not shared", "redirect_dir=off"])
}

#[test]
fn erofs_layers_are_shared_though_each_container_has_its_own_mounts() -> Result<()> {
    let node = Node::start()?;
    let to_erofs =
        |id: &str, root: &mut Mount| erofs::convert(root, &node.path("images"), &node.path(id));
    assert!(shares_layers(&node, to_erofs)?);
    Ok(())
}

#[test]
fn the_labels_that_containerd_adds_on_selinux_are_accepted() -> Result<()> {
    let node = Node::start()?;
    let file = "system_u:object_r:container_file_t:s0:c1,c2";
    node.run("a").create(&[])?;
    node.tasks()?.edit_spec("a", |spec| {
        spec["process"]["selinuxLabel"] = json!("system_u:system_r:container_t:s0:c1,c2");
        spec["linux"]["mountLabel"] = json!(file);
    })?;
    let mut exec = start(&node, "a", |mount| {
        mount.options.push(format!("context={file:?}"));
        Ok(())
    })?;
    exec.ask("write /new 1")?;
    assert!(node.logged(&["layers are not shared"]).is_err());
    Ok(())
}
