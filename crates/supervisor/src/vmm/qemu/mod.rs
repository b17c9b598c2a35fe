//! QEMU as the VMM.

mod command;
mod monitor;

use std::io;
use std::path::{Path, PathBuf};

use async_trait::async_trait;
use squeezy_config::VmPlan;
use squeezy_error::{Error, Result};
use squeezy_state::VmDir;

use super::program::{ask, version};
use super::{Machine, Monitor, Quirks, Started, Vmm};

/// The devices that a build of QEMU may have left out.
const DEVICES: [&str; 3] = ["virtio-mem-pci", "vhost-user-fs-pci", "virtio-rng-pci"];

pub struct Qemu;

#[async_trait]
impl Vmm for Qemu {
    fn advice(&self) -> String {
        "install QEMU 7.2 or later (apt install qemu-system-x86), or set [vm] qemu".into()
    }

    async fn check(&self, program: &Path) -> Result<String> {
        let devices = ask(program, &["-device", "help"]).await?;
        if let Some(device) = DEVICES.iter().find(|device| !devices.contains(*device)) {
            let cause = format!("{} has no {device}", program.display());
            return Err(Error::Invalid(cause));
        }
        version(program).await
    }

    /// Checks nothing: QEMU is slow to query, and says what it lacks when it starts.
    async fn check_before_boot(&self, _: &Path) -> Result<()> {
        Ok(())
    }

    fn quirks(&self) -> Quirks {
        Quirks::default()
    }

    async fn start(&self, dir: &VmDir, plan: &VmPlan, machine: Machine) -> io::Result<Started> {
        // Only KVM gains from dynamic slots. If the query fails, starting QEMU will report why.
        let has_dynamic_slots = !plan.emulated && {
            let properties = ask(&plan.vmm, &["-device", "virtio-mem-pci,help"]).await;
            properties.is_ok_and(|all| all.contains(command::DYNAMIC_SLOTS))
        };
        command::start(dir, plan, machine, has_dynamic_slots)
    }

    fn partitions_file(&self, started: &Started) -> io::Result<PathBuf> {
        Ok(started.file(started.partition_memory.ok_or(io::ErrorKind::NotFound)?))
    }

    async fn connect(&self, dir: &VmDir) -> Result<Box<dyn Monitor>> {
        Ok(Box::new(monitor::Qmp::connect(dir).await?))
    }
}
