//! QEMU as the VMM.

mod command;
mod monitor;

use std::io;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use async_trait::async_trait;
use squeezy_host::config::VmPlan;
use squeezy_host::error::{Context, Error, Result, within};
use squeezy_host::state::VmDir;
use tokio::process::Command;

use super::{Machine, Monitor, Started, Vmm};

const PROGRAM: &str = "qemu-system-x86_64";
/// The devices that a build of QEMU may have left out.
const DEVICES: [&str; 2] = ["virtio-mem-pci", "vhost-user-fs-pci"];
const CHECK_TIMEOUT: Duration = Duration::from_secs(60);

// QEMU listens on these, in the VM's directory.
const MONITOR_SOCKET: &str = "vmm.sock";
const AGENT_SOCKET: &str = "agent.sock";

pub struct Qemu;

/// Runs the program, and returns what it printed.
async fn ask(program: &Path, arguments: &[&str]) -> Result<String> {
    let (mut command, name) = (Command::new(program), program.display().to_string());
    command.args(arguments).stdin(Stdio::null());
    let output = within(CHECK_TIMEOUT, &name, command.kill_on_drop(true).output()).await?;
    let output = output.context(format_args!("run {name}"))?;
    if !output.status.success() {
        let said = String::from_utf8_lossy(&output.stderr);
        let cause = format!("{name} ended with {}: {}", output.status, said.trim());
        return Err(Error::Failed(cause));
    }
    Ok(String::from_utf8_lossy(&output.stdout).into())
}

#[async_trait]
impl Vmm for Qemu {
    fn name(&self) -> &'static str {
        "QEMU"
    }

    fn advice(&self) -> &'static str {
        "install QEMU 7.2 or later (apt install qemu-system-x86), or set [vm] qemu"
    }

    fn default_program(&self) -> PathBuf {
        let path = std::env::var_os("PATH").unwrap_or_default();
        let mut candidates = std::env::split_paths(&path).map(|dir| dir.join(PROGRAM));
        (candidates.find(|program| program.is_file())).unwrap_or(PROGRAM.into())
    }

    async fn check(&self, program: &Path) -> Result<String> {
        let devices = ask(program, &["-device", "help"]).await?;
        if let Some(device) = DEVICES.iter().find(|device| !devices.contains(*device)) {
            let cause = format!("{} has no {device}", program.display());
            return Err(Error::Invalid(cause));
        }
        let version = ask(program, &["--version"]).await?;
        Ok(version.lines().next().unwrap_or_default().into())
    }

    fn start(&self, dir: &VmDir, plan: &VmPlan, machine: Machine) -> io::Result<Started> {
        command::start(dir, plan, machine)
    }

    async fn connect(&self, dir: &VmDir) -> Result<Box<dyn Monitor>> {
        Ok(Box::new(monitor::Qmp::connect(dir).await?))
    }
}
