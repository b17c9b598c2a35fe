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
/// Where RHEL and its kin have it.
const OFF_PATH: &str = "/usr/libexec/qemu-kvm";
/// The devices that a build of QEMU may have left out.
const DEVICES: [&str; 3] = ["virtio-mem-pci", "vhost-user-fs-pci", "virtio-rng-pci"];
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
        let on_path = std::env::split_paths(&path).map(|dir| dir.join(PROGRAM));
        let mut candidates = on_path.chain([OFF_PATH.into()]);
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

    async fn start(&self, dir: &VmDir, plan: &VmPlan, machine: Machine) -> io::Result<Started> {
        // Only KVM gains by them. If the program cannot be asked, its start will say why.
        let has_dynamic_slots = !plan.emulated && {
            let properties = ask(&plan.vmm, &["-device", "virtio-mem-pci,help"]).await;
            properties.is_ok_and(|all| all.contains(command::DYNAMIC_SLOTS))
        };
        command::start(dir, plan, machine, has_dynamic_slots)
    }

    async fn connect(&self, dir: &VmDir) -> Result<Box<dyn Monitor>> {
        Ok(Box::new(monitor::Qmp::connect(dir).await?))
    }
}
