//! The VMM, which is the process that runs the guest. Two traits hide the choice of VMM.

mod cloud_hypervisor;
mod files;
mod program;
mod qemu;
mod root;

use std::fs::File;
use std::io;
use std::os::fd::{OwnedFd, RawFd};
use std::path::{Path, PathBuf};
use std::time::Duration;

use async_trait::async_trait;
use nix::unistd::Gid;
use serde::{Deserialize, Serialize};
use squeezy_config::{Kvm, VmPlan, VmmKind};
use squeezy_error::{Context, Result, within};
use squeezy_state::VmDir;
use squeezy_state::process::ProcessId;
use squeezy_util::Size;
use squeezy_util::share::Share;

pub(crate) use self::files::{Files, FilesRecord};
pub(crate) use self::root::empty_root;
use crate::child::Inherited;
use crate::memory::GuestMemory;
use crate::network::Tap;

// The VMM listens on these, in the VM's directory.
const MONITOR_SOCKET: &str = "vmm.sock";
const AGENT_SOCKET: &str = "agent.sock";

const MONITOR_TIMEOUT: Duration = Duration::from_secs(30);

pub fn of(kind: VmmKind) -> &'static dyn Vmm {
    match kind {
        VmmKind::Qemu => &qemu::Qemu,
        VmmKind::CloudHypervisor => &cloud_hypervisor::CloudHypervisor,
    }
}

/// A kind of VMM.
#[async_trait]
pub trait Vmm: Sync {
    /// Tells an operator how to get a program that works.
    fn advice(&self) -> String;

    /// Checks that a program has the devices that a guest needs, and returns its version.
    async fn check(&self, program: &Path) -> Result<String>;

    /// Refuses a program or a host with which a boot would fail obscurely.
    async fn check_before_boot(&self, program: &Path) -> Result<()>;

    fn quirks(&self) -> Quirks;

    /// Starts the VMM's process, which outlives the supervisor.
    async fn start(&self, dir: &VmDir, plan: &VmPlan, machine: Machine) -> io::Result<Started>;

    /// The path in `/proc` of the file that backs the partitions. The guest must be up.
    fn partitions_file(&self, started: &Started) -> io::Result<PathBuf>;

    /// Connects to a process that this or an earlier supervisor has started.
    async fn connect(&self, dir: &VmDir) -> Result<Box<dyn Monitor>>;
}

/// How a kind of VMM differs from QEMU.
#[derive(Default)]
pub struct Quirks {
    /// The VMM serves several network queues itself, and cannot use vhost-net.
    pub lacks_vhost_net: bool,
    /// The agent is reached by vsock, and not by a virtio-serial port.
    pub uses_vsock: bool,
    /// The VMM reports success to the guest when the host's disk took only part of a write.
    pub overlooks_short_writes: bool,
}

/// A connection to a VMM that is running.
#[async_trait]
pub trait Monitor: Send + Sync {
    /// Waits until the agent has dropped any earlier connection, and then connects to its port.
    async fn connect_to_agent(&self) -> Result<tokio::net::UnixStream>;

    /// Sets the most that the guest may have plugged.
    async fn grant(&self, size: Size) -> Result<()>;

    /// The last grant, which an earlier supervisor may have set.
    async fn granted(&self) -> Result<Size>;

    /// How much the guest has plugged.
    async fn plugged(&self) -> Result<Size>;

    /// Where the partitions' region starts in the guest's physical memory.
    async fn partitions_address(&self) -> Result<u64>;
}

/// The resources from which a VMM builds a guest.
pub struct Machine {
    pub(crate) kernel_arguments: String,
    pub(crate) memory: GuestMemory,
    /// The file behind the guest's only disk, if its containers sleep.
    pub(crate) sleep_disk: Option<File>,
    /// The tap's network namespace. The VMM runs there, and so can reach no network of the host.
    pub(crate) network: OwnedFd,
    pub(crate) tap: Tap,
    /// An `O_PATH` descriptor of the socket of each share's file server.
    pub(crate) shares: Vec<(Share, OwnedFd)>,
    pub(crate) inherited: Inherited,
}

/// A VMM's process, as it is recorded for the next supervisor.
#[derive(Serialize, Deserialize)]
pub struct Started {
    pub process: ProcessId,
    /// The VMM's descriptor numbers for the files that it was given.
    boot_memory: RawFd,
    partition_memory: Option<RawFd>,
    sleep_disk: Option<RawFd>,
}

impl Started {
    fn in_proc(&self, path: &str) -> PathBuf {
        format!("/proc/{}/{path}", self.process.pid).into()
    }

    fn file(&self, fd: RawFd) -> PathBuf {
        self.in_proc(&format!("fd/{fd}"))
    }
}

/// The groups that a VMM must be in to open KVM.
fn kvm_groups() -> io::Result<Vec<Gid>> {
    let kvm = Kvm::find().map_err(io::Error::other)?;
    Ok(Vec::from_iter(kvm.group.map(Gid::from_raw)))
}

/// Runs a request to a VMM in its own task, with a timeout. A request that times out keeps running,
/// so that no later request overtakes it.
async fn finish_in_time<T: Send + 'static, E: std::error::Error + Send + 'static>(
    kind: VmmKind,
    doing: &str,
    work: impl Future<Output = std::result::Result<T, E>> + Send + 'static,
) -> Result<T> {
    let ended = within(MONITOR_TIMEOUT, kind.name(), tokio::spawn(work)).await;
    let answer = ended.context(doing)?.context(doing)?;
    answer.context(doing)
}
