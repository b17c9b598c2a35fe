//! What the chart's DaemonSets run on a node. Each command can be run again, or after a crash.

mod block;
mod containerd;
mod label;
mod settings;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use clap::{Parser, ValueEnum};
use containerd::Containerd;
use label::Node;
use nix::sched::{CloneFlags, setns};
use nix::sys::signal::{SigSet, Signal};
use serde_json::Value;
use settings::Change;
use squeezy_layout::{COMMAND, Prefix, SHIM, UNINSTALL, Version};

/// Where the image has the files to install.
const PAYLOAD: &str = "/payload";
const TIMEOUT_SECONDS: &str = "300";

#[derive(Parser)]
#[command(version, about = "Installs Squeezy on the node that it runs on")]
struct Arguments {
    action: Action,
    /// Where the files go, on the node
    #[arg(long, default_value = "/opt/squeezy")]
    prefix: PathBuf,
    #[command(flatten)]
    containerd: Containerd,
    /// A file in this container, to become the node's /etc/squeezy/config.toml
    #[arg(long, value_name = "FILE")]
    squeezy_config: Option<PathBuf>,
    /// The Kubernetes node to label. With none, nothing is labelled
    #[arg(long, env = "NODE_NAME")]
    node: Option<String>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Action {
    Install,
    Uninstall,
    /// Wait for SIGTERM, since a DaemonSet's pod must keep running
    Idle,
}

/// What the pod brings to the node.
struct Payload {
    version: Version,
    config: Vec<u8>,
}

/// A command that runs one of the node's programs, with a timeout.
fn on_node(program: impl AsRef<Path>) -> Command {
    let mut command = Command::new("timeout");
    command.arg(TIMEOUT_SECONDS).arg(program.as_ref());
    command.stdin(Stdio::null());
    command
}

fn run(command: &mut Command, doing: &str) -> Result<()> {
    let status = command.status().context(doing.to_owned())?;
    ensure!(status.success(), "{doing}: it ended with {status}");
    Ok(())
}

/// Runs the new version's `squeezy check` with the new config, and ignores its finding on containerd,
/// which is not set up yet.
fn boot_a_vm(mut check: Command, arguments: &Arguments, node: Option<&Node>) -> Result<()> {
    check.args(["--no-fallback", "--json", "--address"]);
    let output = check.arg(&arguments.containerd.address).output();
    let output = output.context("boot a VM")?;
    let said = || format!("boot a VM: {}", String::from_utf8_lossy(&output.stderr));
    let report: Value = serde_json::from_slice(&output.stdout).with_context(said)?;
    let checks = report["checks"].as_array().with_context(said)?.iter();
    let failed =
        checks.filter(|check| check["verdict"] == "failed" && check["name"] != "containerd");
    let mut failed = Vec::from_iter(failed);
    // With a mistake in the config, the other findings are about the defaults.
    if let Some(config) = failed.iter().find(|check| check["name"] == "config") {
        failed = vec![*config];
    }
    if let Some(kvm) = failed.iter().find(|check| check["name"] == "KVM") {
        // The node may have been labelled while it had KVM.
        node.map_or(Ok(()), |node| node.label(false))?;
        let [cause, fix] = ["detail", "fix"].map(|key| kvm[key].as_str().unwrap_or_default());
        bail!("this node cannot isolate pods: {cause}. Fix: {fix}");
    }
    let describe = |check: &Value| {
        let [name, detail] = ["name", "detail"].map(|key| check[key].as_str().unwrap_or_default());
        format!("{name}: {detail}")
    };
    let causes = Vec::from_iter(failed.into_iter().map(describe));
    ensure!(causes.is_empty(), "boot a VM: {}", causes.join("; "));
    Ok(())
}

/// A command of the `squeezy` at this path, with the config as it will be after the change.
fn squeezy(program: PathBuf, verb: &str, change: Option<&Change>) -> Command {
    let mut command = on_node(program);
    command.arg(verb);
    if let Some(change) = change {
        command.arg("--config").arg(&change.draft);
    }
    command
}

/// Switches to the new version and its config, once they have booted a VM together.
fn switch(arguments: &Arguments, new: &Payload, node: Option<&Node>) -> Result<()> {
    let prefix = Prefix::lock(&arguments.prefix)?;
    let staged = prefix.stage(&new.version)?;
    let mut change = Change::prepare(&new.config)?;
    let check = squeezy(staged.file(COMMAND), "check", change.as_ref());
    boot_a_vm(check, arguments, node)?;
    // No version may meet a config that it cannot read, and a later one reads an earlier one's.
    let mut old = squeezy(arguments.prefix.join(COMMAND), "config", change.as_ref());
    let is_first = !arguments.prefix.join(COMMAND).exists();
    let first = change.take_if(|_| is_first || old.output().is_ok_and(|it| it.status.success()));
    first.map_or(Ok(()), Change::apply)?;
    prefix.switch(&staged)?;
    change.map_or(Ok(()), Change::apply)?;
    Ok(prefix.tidy(&new.version)?)
}

fn install(arguments: &Arguments, new: &Payload, node: Option<&Node>) -> Result<()> {
    let (prefix, containerd) = (&arguments.prefix, &arguments.containerd);
    let config = block::add(containerd.config()?.as_deref(), &prefix.join(SHIM))?;
    // On a node that cannot run a VM, containerd is left alone.
    switch(arguments, new, node)?;
    containerd.apply(Some(&config))?;
    let mut check = on_node(prefix.join(COMMAND));
    check.arg("check").arg("--address").arg(&containerd.address);
    run(&mut check, "check the node")?;
    node.map_or(Ok(()), |node| node.label(true))
}

fn uninstall(arguments: &Arguments, node: Option<&Node>) -> Result<()> {
    let (prefix, containerd) = (&arguments.prefix, &arguments.containerd);
    node.map_or(Ok(()), |node| node.label(false))?;
    if prefix.join(COMMAND).exists() {
        let doing = "stop the VMs, which must have no pods";
        run(on_node(prefix.join(COMMAND)).args(["stop", "--all"]), doing)?;
    }
    let config = containerd.config()?;
    let config = config.as_deref().map(block::remove).transpose()?;
    containerd.apply(config.flatten().as_deref())?;
    let script = prefix.join(UNINSTALL);
    if script.exists() {
        run(&mut on_node(script), "remove the files")?;
    }
    Change::prepare(&[])?.map_or(Ok(()), Change::apply)?;
    // A first install that has failed leaves only the version that it staged.
    let _ = std::fs::remove_dir_all(prefix.join("libexec/squeezy"));
    let _ = std::fs::remove_dir(prefix.join("libexec"));
    // The prefix stays if anything else is in it.
    let _ = std::fs::remove_dir(prefix);
    Ok(())
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    if arguments.action == Action::Idle {
        let signals = SigSet::from(Signal::SIGTERM);
        signals.thread_block()?;
        return Ok(signals.wait().map(drop)?);
    }
    let prefix = &arguments.prefix;
    ensure!(prefix.is_absolute(), "--prefix must be an absolute path");
    ensure!(std::process::id() != 1, "the pod needs hostPID");
    let node = arguments.node.as_deref();
    let node = node.map(Node::in_cluster).transpose()?;
    let payload = File::open(PAYLOAD).context("open the image's payload")?;
    let config = arguments.squeezy_config.as_ref().map(std::fs::read);
    let config = config.transpose().context("read --squeezy-config")?;
    let entered = File::open("/proc/1/ns/mnt");
    let entered = entered.and_then(|mounts| Ok(setns(mounts, CloneFlags::CLONE_NEWNS)?));
    entered.context("enter the node, for which the pod must be privileged")?;

    let new = Payload {
        version: Version::at(squeezy_util::fd_path(&payload)),
        config: config.unwrap_or_default(),
    };
    match arguments.action {
        Action::Install => install(&arguments, &new, node.as_ref())?,
        _ => uninstall(&arguments, node.as_ref())?,
    }
    println!("Done.");
    Ok(())
}
