//! Cloud Hypervisor as the VMM.

mod api;
mod command;
mod monitor;

use std::path::{Path, PathBuf};
use std::{fs, io};

use async_trait::async_trait;
use squeezy_api::agent::printable;
use squeezy_config::{Kvm, VmPlan};
use squeezy_error::{Error, Result};
use squeezy_state::VmDir;

use super::{Machine, Monitor, Quirks, Started, Vmm, program};

/// The oldest version that has been tested.
const LEAST_VERSION: u32 = 53;
/// The id of the guest's only memory zone, which has the boot memory and the virtio-mem region.
const ZONE: &str = "memory";
/// The name in `/proc` of the memfd that Cloud Hypervisor makes for the virtio-mem region.
const REGION_FILE: &str = "/memfd:ch_ram (deleted)";

pub struct CloudHypervisor;

/// Reads the 53 from a line such as `cloud-hypervisor v53.0-12-gabcdef`.
fn major_version(line: &str) -> Option<u32> {
    let version = line.strip_prefix("cloud-hypervisor ")?;
    let (major, _) = version.trim_start_matches('v').split_once('.')?;
    major.parse().ok()
}

#[async_trait]
impl Vmm for CloudHypervisor {
    fn advice(&self) -> String {
        format!(
            "put cloud-hypervisor {LEAST_VERSION} or later on containerd's PATH, \
             or set [vm] cloud_hypervisor"
        )
    }

    async fn check(&self, program: &Path) -> Result<String> {
        let line = printable(&program::version(program).await?);
        let fault = match major_version(&line) {
            Some(LEAST_VERSION..) => return Ok(line),
            Some(_) => format!("is too old, at {line}"),
            None => format!("is not Cloud Hypervisor: it gives its version as {line:?}"),
        };
        Err(Error::Invalid(format!("{} {fault}", program.display())))
    }

    async fn check_before_boot(&self, program: &Path) -> Result<()> {
        let checked = self.check(program).await;
        checked.map_err(|error| Error::Invalid(format!("{error}: {}", self.advice())))?;
        Kvm::find().map(drop).map_err(|cause| {
            Error::Invalid(format!(
                "Cloud Hypervisor needs KVM, but {cause}. Only [vm] vmm = \"qemu\" can emulate"
            ))
        })
    }

    fn quirks(&self) -> Quirks {
        Quirks {
            lacks_vhost_net: true,
            uses_vsock: true,
            overlooks_short_writes: true,
        }
    }

    async fn start(&self, dir: &VmDir, plan: &VmPlan, machine: Machine) -> io::Result<Started> {
        command::start(dir, plan, machine)
    }

    fn partitions_file(&self, started: &Started) -> io::Result<PathBuf> {
        let open = fs::read_dir(started.in_proc("fd"))?.flatten();
        let is_it = |fd: &PathBuf| fs::read_link(fd).is_ok_and(|to| to == Path::new(REGION_FILE));
        let found = open.map(|fd| fd.path()).find(is_it);
        found.ok_or(io::ErrorKind::NotFound.into())
    }

    async fn connect(&self, dir: &VmDir) -> Result<Box<dyn Monitor>> {
        Ok(Box::new(monitor::Running::connect(dir).await?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_the_versions_of_releases_and_of_builds_from_git() {
        for (line, expected) in [
            ("cloud-hypervisor v53.0", Some(53)),
            ("cloud-hypervisor v53.0.0", Some(53)),
            ("cloud-hypervisor v100.1-12-gabcdef-dirty", Some(100)),
            ("cloud-hypervisor v0.14.1", Some(0)),
            ("cloud-hypervisor", None),
            ("QEMU emulator version 53.0", None),
        ] {
            assert_eq!(major_version(line), expected, "{line}");
        }
    }
}
