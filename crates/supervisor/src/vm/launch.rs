//! Starts a VM's processes, and records them for whichever supervisor attaches.

use std::collections::HashMap;
use std::io;
use std::os::fd::AsFd;

use serde::{Deserialize, Serialize};
use squeezy_config::{HOW_TO_EMULATE, Kvm, VmPlan};
use squeezy_error::{Context, Error, Result};
use squeezy_state::VmDir;
use squeezy_state::process::ProcessId;
use squeezy_util::share::Share;

use super::console::Console;
use super::kernel_arguments;
use crate::child::Inherited;
use crate::files::server;
use crate::memory::{self, Cap, GuestMemory, sleep_disk};
use crate::vmm::{self, Files, FilesRecord, Machine, Started, Vmm};
use crate::{cpu, network};

const RECORD: &str = "processes.json";
const MARKER: &str = "launched";

/// The processes that serve a VM.
#[derive(Serialize, Deserialize)]
pub struct Launched {
    pub vmm: Started,
    /// The file server of each share.
    pub servers: HashMap<Share, ProcessId>,
    /// `None` until the guest is up.
    files: Option<FilesRecord>,
}

impl Launched {
    /// Opens the files of a VMM whose guest is up. The first time, this also empties the VMM's root
    /// and records the files' inodes.
    pub fn confine(&mut self, dir: &VmDir, vmm: &dyn Vmm) -> Result<Files> {
        if let Some(record) = &self.files {
            return record.find();
        }
        let emptied = vmm::empty_root(&self.vmm);
        emptied.map_err(|error| Error::Lost(format!("give the VMM an empty root: {error}")))?;
        let record = self.files.insert(FilesRecord::note(vmm, &self.vmm)?);
        let files = record.find()?;
        dir.save(RECORD, self).map(|()| files)
    }
}

/// True once a supervisor has started to boot this VM. It may have died before it recorded the
/// processes.
pub fn has_launched(dir: &VmDir) -> Result<bool> {
    (dir.file(MARKER).try_exists()).context("look for the VM's processes")
}

/// The processes that an earlier supervisor has started.
pub fn recorded(dir: &VmDir) -> Result<Launched> {
    let record = dir.load(RECORD)?;
    record.ok_or_else(|| Error::Lost("boot the VM: its supervisor died".into()))
}

/// Names the first thing that a boot would find missing.
pub async fn check(plan: &VmPlan) -> Result<()> {
    let (kind, vmm) = (plan.vmm_kind, vmm::of(plan.vmm_kind));
    let invalid = |cause| Err(Error::Invalid(cause));
    if plan.vmm.is_relative() && plan.vmm == kind.default_program() {
        let program = plan.vmm.display();
        return invalid(format!("{program} is not on PATH: {}", vmm.advice()));
    }
    for (what, path) in [
        (kind.name(), &plan.vmm),
        ("the file server", &plan.file_server),
        ("the guest kernel", &plan.kernel),
        ("the guest's initrd", &plan.initrd),
    ] {
        if let Err(error) = path.metadata() {
            return invalid(format!("find {what} at {}: {error}", path.display()));
        }
    }
    vmm.check_before_boot(&plan.vmm).await?;
    if !plan.emulated
        && let Err(cause) = Kvm::find()
    {
        return invalid(format!("no KVM: {cause}. {HOW_TO_EMULATE}"));
    }
    Ok(())
}

/// Adds a hint to EACCES: the VMM's user may be denied a program that root can run.
fn explain_refusal(error: io::Error) -> io::Error {
    match error.raw_os_error() {
        Some(libc::EACCES) => io::Error::other(format!(
            "{error}: it does not run as root, so any user must be able to run it and to enter \
             its directories"
        )),
        _ => error,
    }
}

pub async fn launch(dir: &VmDir, plan: &VmPlan, cap: &Cap, console: &Console) -> Result<Launched> {
    memory::require_room(memory::ROOM_FOR_A_VM)?;
    let sleep = plan.sleep.as_ref();
    let sleep_disk = sleep.map(|sleep| sleep_disk::create(&sleep.directory, plan.max_memory()));
    let sleep_disk = sleep_disk.transpose()?;
    std::fs::write(dir.file(MARKER), "").context("mark the VM as launched")?;
    let inherited = Inherited {
        console: console.end().context("open the console")?,
        cgroups: cap.create()?,
        cpus: cpu::mask(&cap.cgroup.cpus().context("list the VM's CPUs")?),
        oom_score: cap.oom_score(),
    };
    let (mut servers, mut shares) = (HashMap::new(), Vec::new());
    for share in Share::ALL {
        let started = server::start(plan, dir, share, &inherited);
        let (server, socket) =
            started.context(format_args!("start {}", plan.file_server.display()))?;
        servers.insert(share, server);
        shares.push((share, socket));
    }

    let vmm = vmm::of(plan.vmm_kind);
    let (namespace, tap) = network::create(plan, !vmm.quirks().lacks_vhost_net)?;
    let machine = Machine {
        kernel_arguments: kernel_arguments::of(plan),
        memory: GuestMemory::new(plan).context("make a huge tmpfs for the guest's memory")?,
        network: (namespace.as_fd().try_clone_to_owned()).context("hold the VM's network")?,
        sleep_disk,
        tap,
        shares,
        inherited,
    };
    let vmm = vmm.start(dir, plan, machine).await.map_err(explain_refusal);
    let vmm = vmm.context(format_args!("start {}", plan.vmm.display()))?;
    let launched = Launched {
        vmm,
        servers,
        files: None,
    };
    dir.save(RECORD, &launched).map(|()| launched)
}
