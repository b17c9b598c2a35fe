//! The supervisor's socket. Every message is a [`crate::frame`].
//!
//! A connection starts with a [`Hello`], whose [`Purpose`] decides what follows.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Size;

pub const STATE_DIR: &str = "/run/squeezy";
/// Under [`STATE_DIR`]: a directory for each VM.
pub const VMS_DIR: &str = "vms";
/// Under [`STATE_DIR`]: a directory for each of the last VMs that failed.
pub const FAILURES_DIR: &str = "failures";
/// In a VM's directory.
pub const SOCKET_NAME: &str = "supervisor.sock";
pub const IDENTITY: &str = "vm.json";
pub const CONSOLE_LOG: &str = "console.log";
pub const SUPERVISOR_LOG: &str = "supervisor.log";
/// In a failure's directory, beside the three above.
pub const CAUSE: &str = "cause";

/// Arguments that the `squeezy` command gives the shim's program.
pub const PROBE: &str = "probe";
pub const REVIVE: &str = "revive";

/// The containers that share a VM.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pool {
    pub namespace: String,
    pub kubernetes_namespace: Option<String>,
    /// From the annotation `io.containerd.squeezy.pool`.
    pub split: Option<String>,
}

impl Pool {
    /// The part of the name that a pod's author cannot choose.
    pub fn tenant(&self) -> String {
        match &self.kubernetes_namespace {
            Some(inner) => format!("{}/{inner}", self.namespace),
            None => self.namespace.clone(),
        }
    }
}

impl fmt::Display for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.tenant().escape_debug())?;
        match &self.split {
            Some(split) => write!(f, ":{}", split.escape_debug()),
            None => Ok(()),
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Hello {
    pub version: u32,
    pub purpose: Purpose,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Purpose {
    /// A pod's stay in the VM. Answered with [`Joined`], then [`Request`]s follow. When the
    /// connection closes, for whatever reason, all that the pod had is released.
    Lease,
    /// The same, for a pod whose supervisor has died. Answered with `()`.
    Resume { pod: u64 },
    /// Answered with `()`. From then on, a stream to the agent.
    Tunnel,
    /// Answered with a [`Status`].
    Status,
    /// Answered with `()`. New pods get another VM, and this one stops as soon as it is empty.
    Drain,
    /// Ends the VM with all that is in it. The connection closes when it has gone.
    Stop,
}

impl From<Purpose> for Hello {
    fn from(purpose: Purpose) -> Self {
        let version = crate::VERSION;
        Self { version, purpose }
    }
}

/// The form of every answer.
pub type Reply<T> = Result<T, String>;

#[derive(Debug, Serialize, Deserialize)]
pub struct Joined {
    pub pod: u64,
    pub emulated: bool,
}

/// Each may be sent again after a supervisor has died, whether or not that one carried it out.
#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    /// Grant a container's memory and export its files. Answered with [`Added`].
    Add {
        id: String,
        names: Names,
        limit: Option<Size>,
        exports: Vec<Export>,
    },
    /// The other requests are answered with `()`.
    /// This one gives the pod the interfaces of a network namespace of the host's.
    Connect {
        namespace: PathBuf,
        /// They go in this container's namespace in the guest, or else in a new one.
        container: Option<u64>,
    },
    Disconnect,
    Resize {
        container: u64,
        limit: Option<Size>,
    },
    Exited {
        container: u64,
    },
    Remove {
        container: u64,
    },
}

/// What a container's client calls it and its pod.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Names {
    pub pod: Option<String>,
    pub container: Option<String>,
}

impl Names {
    /// For people: `POD/CONTAINER`, or as much of that as there is.
    pub fn label(&self, id: &str) -> String {
        let container = self.container.as_deref().unwrap_or(id);
        let pod = self.pod.iter().map(|pod| format!("{pod}/"));
        pod.collect::<String>() + container
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Export {
    pub path: PathBuf,
    pub kind: ExportKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum ExportKind {
    /// Read-only, and exported once for the whole VM.
    Layer,
    /// The directory that holds an overlay's upper and work directories.
    Scratch,
    /// Exported once for the pod.
    Volume { access: Access, recursive: bool },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Access {
    ReadWrite,
    /// Mounts below it stay as they are.
    ReadOnly,
    RecursivelyReadOnly,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Added {
    pub container: u64,
    /// Where the guest sees each export, in the order that they were asked for.
    pub paths: Vec<String>,
    /// How long the VMM took to raise the grant.
    pub granted_in: Duration,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub pool: Pool,
    pub supervisor_pid: u32,
    pub vmm_pid: u32,
    pub emulated: bool,
    pub draining: bool,
    pub max_memory: Size,
    /// The most that the guest may plug now.
    pub granted: Size,
    /// What it has plugged, by the VMM's count.
    pub plugged: Size,
    /// What the host really spends on the plugged blocks.
    pub partitions_resident: Size,
    /// What it spends on the rest of the guest's memory.
    pub shared_resident: Size,
    /// What it spends on QEMU and virtiofsd themselves.
    pub vmm_resident: Size,
    /// The file behind the partitions, and the guest's physical address of its start.
    pub partitions_file: PathBuf,
    pub partitions_address: u64,
    pub pods: usize,
    pub containers: Vec<ContainerStatus>,
    /// The rest is the guest's word. A pod's partition has what its containers share.
    pub pod_partitions: Vec<PodPartition>,
    pub partitions: usize,
    /// Plugged for pages that have outlived their container or pod.
    pub held_back: Size,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PodPartition {
    pub pod: u64,
    pub plugged: Size,
    pub used: Size,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ContainerStatus {
    pub id: String,
    pub pod: u64,
    pub names: Names,
    pub running: bool,
    pub limit: Option<Size>,
    /// The rest is the guest's word.
    pub plugged: Size,
    pub used: Size,
    pub unplug_requests: u64,
    /// How long the unplug at its exit took, without the freeing of its pages.
    pub unplug_nanos: Option<u64>,
}
