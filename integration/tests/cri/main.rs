//! Pods, through containerd's CRI plugin and Debian's CNI plugins.

mod network;
mod pods;
mod resources;
mod security;
mod streams;
mod volumes;

/// For a container that only has to be there.
const IDLE: &str = "exec workload pause";

/// Runs a command in the sandbox, which is the pods' host.
fn on_host(script: &str) -> anyhow::Result<String> {
    let mut sh = std::process::Command::new("sh");
    squeezy_integration::Output::of(sh.args(["-c", script]), b"")?.success()
}
