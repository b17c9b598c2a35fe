//! What a shim asks of the supervisor on its pod's lease, and the answers.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Not;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use squeezy_config::VmPlan;
use squeezy_state::counters::Event;
use squeezy_state::vmm_file::VmmFile;
use squeezy_util::Size;

use crate::wire;

/// How long opening an export may take. The path may be on a network file system that has hung.
pub const EXPORT_TIMEOUT: Duration = Duration::from_secs(60);

/// A call on a lease. Unless stated, the answer is `()` and a `u64` is a container's number.
///
/// If a supervisor dies before it answers, the shim repeats the call to the next supervisor.
#[derive(Serialize, Deserialize)]
pub enum Request {
    /// Makes the connection the lease of a new pod with this name. The VM adopts the plan's
    /// settings that need no reboot. The answer is the pod's number.
    Join(String, Box<VmPlan>),
    /// Makes the connection the lease of the pod with this number, whose supervisor has died.
    Resume(u64),
    /// Grants a container's memory, and exports its files. The answer is an [`Added`].
    Add(NewContainer),
    /// Keeps only these exports of a container, and adds others. The answer is [`GuestPaths`].
    ChangeExports(u64, BTreeSet<ExportId>, Exports),
    /// Sets the memory limit that the grant must cover for a container.
    Resize(u64, Option<Size>),
    /// Sets a container's claim on the host's CPUs.
    ClaimCpu(u64, CpuClaim),
    /// Lowers the grant, after a container's last process has exited.
    Exited(u64),
    /// Removes a container from the guest, and withdraws its exports.
    Remove(u64),
    /// Connects the interfaces of the host's network namespace at this path. In the guest they go
    /// in this container's namespace, or else in a new namespace.
    Connect(PathBuf, Option<u64>),
    /// Gives the pod's interfaces back to the host.
    Disconnect,
    /// Adds to the node's counters.
    Count(Event),
}

/// A container that needs memory and files in the VM.
#[derive(Serialize, Deserialize)]
pub struct NewContainer {
    pub info: ContainerInfo,
    pub exports: Exports,
}

/// What the supervisor knows of a container, apart from its files.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ContainerInfo {
    pub id: String,
    pub names: Names,
    pub limit: Option<Size>,
    pub cpu: CpuClaim,
    pub is_pause: bool,
    pub has_exited: bool,
}

/// What a container asks of the host's CPUs.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct CpuClaim {
    /// The CPU weight, where 1024 is a request of one CPU.
    pub shares: u64,
    /// The host CPUs that the container may run on. `None` means any.
    pub cpus: Option<BTreeSet<usize>>,
}

/// The client's names for a container and its pod.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Names {
    pub pod: Option<String>,
    pub container: Option<String>,
    pub image: Option<String>,
    /// The host cgroup that the container would have under runc.
    pub cgroup: Option<String>,
}

impl Names {
    /// The name of the container with this id, or else the id.
    pub fn of_container<'a>(&'a self, id: &'a str) -> &'a str {
        self.container.as_deref().unwrap_or(id)
    }

    /// The pod's name. Outside Kubernetes, a pod is one container and takes the container's name.
    pub fn of_pod<'a>(&'a self, id: &'a str) -> &'a str {
        self.pod.as_deref().unwrap_or(self.of_container(id))
    }

    /// `POD/CONTAINER`, or just `CONTAINER` if the pod has no name.
    pub fn label(&self, id: &str) -> String {
        let pod = self.pod.iter().map(|pod| format!("{pod}/"));
        pod.collect::<String>() + self.of_container(id)
    }
}

/// A host file or directory to show to the guest, without the mounts below it. Defaults are left
/// out of the JSON, so that 10,000 exports fit in one message.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Export {
    pub path: PathBuf,
    pub kind: ExportKind,
    #[serde(default, skip_serializing_if = "Not::not")]
    pub read_only: bool,
    /// The host's mount points below `path`. The guest cannot change the files that the mounts
    /// hide, or remove a mount point, which would unmount it on the host.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub mount_points: Vec<PathBuf>,
    /// Whether the guest may change the "immutable" and "append only" flags of the exported files.
    #[serde(default, skip_serializing_if = "Not::not")]
    pub may_set_immutable: bool,
}

impl Export {
    /// An export that is writable, unless it is a layer.
    pub fn new(path: PathBuf, kind: ExportKind) -> Self {
        Self {
            path,
            kind,
            read_only: kind == ExportKind::Layer,
            mount_points: Vec::new(),
            may_set_immutable: false,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum ExportKind {
    /// An image's layer.
    Layer,
    /// The directory that holds an overlay's upper and work directories.
    Scratch,
    /// The file of a scratch disk.
    Disk,
    /// The source of a bind mount, or a root that is no overlay.
    Volume,
    /// The mount with this mount id, below a volume. It is gone if its path leads to anything else.
    Submount(u64),
}

/// An id that the shim chooses for one of a container's exports.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ExportId(u64);

impl ExportId {
    /// An id that this process has not used before.
    pub fn next() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Relaxed))
    }
}

pub type Exports = BTreeMap<ExportId, Export>;

/// The result of one [`Export`].
#[derive(PartialEq, Serialize, Deserialize)]
pub enum Exported {
    /// The guest sees the export at this path.
    At(String),
    /// A submount that has been unmounted, or that another mount hides.
    Gone,
    /// A submount that cannot be exported, such as a device.
    LeftOut,
}

pub type GuestPaths = BTreeMap<ExportId, Exported>;

/// The supervisor's answer to a [`NewContainer`].
#[derive(Serialize, Deserialize)]
pub struct Added {
    /// The container's number in the VM.
    pub container: u64,
    pub paths: GuestPaths,
    /// How long the VMM took to raise the grant.
    pub granted_in: Duration,
    /// The file that backs the VM's partitions.
    pub partitions_file: VmmFile,
}

impl From<Names> for wire::Names {
    fn from(names: Names) -> Self {
        Self {
            pod: names.pod.unwrap_or_default(),
            container: names.container.unwrap_or_default(),
            image: names.image.unwrap_or_default(),
            cgroup: names.cgroup.unwrap_or_default(),
            ..Default::default()
        }
    }
}
