//! Squeezy from its .deb, on a whole machine with KVM, systemd, containerd's unit and Docker.
//!
//! These change the machine, so they run only in that of `make test-host`, and one at a time.

mod day;
mod docker;
mod kubelet;
mod kvm;
mod network;
mod nfs;
mod systemd;

use std::fs;

use anyhow::{Result, ensure};
use squeezy_integration::{Containerd, Node, Output, eventually, host, on_host, vmm};

/// Refuses any other machine. Then ends what an earlier test has left, and sets the config.
fn prepare(config: &str) -> Result<()> {
    let is_ours = on_host("uname -n")? == "squeezy-test-host";
    ensure!(is_ours, "run this through make test-host");
    on_host("docker ps -aq | xargs -r docker rm -f; docker network prune -f")?;
    fs::create_dir_all("/etc/squeezy")?;
    Ok(fs::write(
        "/etc/squeezy/config.toml",
        vmm::chosen_in(config)?,
    )?)
}

/// Prepares the machine, and leaves it no VM.
fn prepare_empty(config: &str) -> Result<()> {
    prepare(config)?;
    host::vm_dirs().iter().for_each(|dir| host::stop(dir));
    eventually(|| {
        ensure!(host::squeezy_processes().is_empty());
        Ok(())
    })
}

/// A private containerd that runs the installed Squeezy, under the machine's systemd.
fn installed() -> Containerd {
    Containerd {
        prefix: Some("/usr".into()),
        ..Containerd::default()
    }
}

fn node(config: &str) -> Result<Node> {
    prepare_empty("")?;
    Node::new(installed(), config)
}

/// Gives the test image, under another name, to a command that reads `docker save`'s format.
fn load(command: &str, name: &str) -> Result<()> {
    let archive = squeezy_integration::image::Image::named(name).archive()?;
    let mut sh = std::process::Command::new("sh");
    Output::of(sh.args(["-c", command]), &archive)?
        .success()
        .map(drop)
}
