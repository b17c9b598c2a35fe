//! A node for the DaemonSet's installer to work on.

use std::{fs, io};

use anyhow::Result;
use squeezy_config::DEFAULT_PATH;

use crate::cri::setup;
use crate::packages::Mounts;
use crate::{Containerd, Node, TIMEOUT, built, within};

pub const IMAGE: &str = concat!("localhost/squeezy-installer:", env!("CARGO_PKG_VERSION"));

/// The same containerd with CRI, and with no Squeezy in its config or on its PATH.
pub fn bare(containerd: Containerd) -> Containerd {
    Containerd {
        prefix: Some("/nowhere".into()),
        cri: Some(setup::without_squeezy),
        ..containerd
    }
}

pub fn import(node: &Node, namespace: &str) -> Result<()> {
    let version = env!("CARGO_PKG_VERSION");
    let archive = built(&format!("package/squeezy-installer-{version}.tar"))?;
    let import = [
        "--namespace",
        namespace,
        "image",
        "import",
        &archive.to_string_lossy(),
    ];
    node.ctr(&import).map(drop)
}

fn with_default_config(node: &Node, make: impl FnOnce() -> io::Result<()>) -> Result<Mounts> {
    let mut etc = Mounts::default();
    etc.overlay(node, "etc", "/etc")?;
    fs::create_dir_all("/etc/squeezy")?;
    make()?;
    Ok(etc)
}

/// Gives the sandbox an `/etc/squeezy/config.toml` that asks for emulation, until the result is dropped.
pub fn ask_for_emulation(node: &Node) -> Result<Mounts> {
    with_default_config(node, || {
        fs::write(DEFAULT_PATH, "vm.accelerator = 'emulation'")
    })
}

/// Makes the node's config the sandbox's `/etc/squeezy/config.toml`, until the result is dropped.
pub fn link_config(node: &Node) -> Result<Mounts> {
    with_default_config(node, || {
        let _ = fs::remove_file(DEFAULT_PATH);
        std::os::unix::fs::symlink(node.path("squeezy.toml"), DEFAULT_PATH)
    })
}

/// The flags that point the installer at the node, which has no systemd.
pub fn flags(node: &Node) -> [String; 4] {
    let path = |name| node.path(name).display().to_string();
    let asked = path("restart");
    [
        format!("--prefix={}", path("opt")),
        format!("--config={}", path("containerd.toml")),
        format!("--address={}", path("containerd.sock")),
        format!("--restart=touch {asked}; while [ -e {asked} ]; do sleep .1; done"),
    ]
}

/// Restarts containerd whenever the installer asks, until `is_done` passes. Returns how often.
pub fn serve_restarts(node: &Node, is_done: impl Fn() -> Result<()>) -> Result<usize> {
    let mut restarts = 0;
    within(TIMEOUT, || {
        if node.path("restart").exists() {
            node.restart(|| Ok(()))?;
            fs::remove_file(node.path("restart"))?;
            restarts += 1;
        }
        is_done()
    })?;
    Ok(restarts)
}
