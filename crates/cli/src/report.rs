//! A snapshot of the node's VMs. Its JSON is a public format: add to it, and change nothing.

use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use serde::Serialize;
use squeezy_api::client::operator;
use squeezy_api::wire::{ContainerStatus, PodPartition, VmStatus};
use squeezy_state::counters::{self, Counters};
use squeezy_state::{CAUSE, Pool};
use squeezy_util::Size;

use crate::saving::{self, PoolSaving, Saving};
use crate::vms;

pub const TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Serialize)]
pub struct Report {
    pub unix_seconds: f64,
    pub saving: Saving,
    pub pools: Vec<PoolSaving>,
    pub vms: Vec<Vm>,
    pub failed_vms: Vec<Failed>,
    pub latest_unplugs: Vec<Unplug>,
    #[serde(skip)]
    pub counters: Counters,
}

#[derive(Serialize)]
pub struct Vm {
    pub name: String,
    pub pool: String,
    pub state: &'static str,
    /// Why the VM is unreachable. It then has no figures.
    pub error: Option<String>,
    #[serde(flatten)]
    pub figures: Option<Figures>,
}

#[derive(Serialize)]
pub struct Figures {
    pub emulated: bool,
    pub limit_bytes: Size,
    pub used_bytes: Size,
    pub plugged_bytes: Size,
    pub held_back_bytes: Size,
    pub host_bytes: Size,
    pub host_bytes_by_kind: Kinds,
    pub charged_bytes: Size,
    /// What its containers would take without Squeezy: their charge, and the pages that replicas share.
    pub held_bytes: Size,
    pub partitions: u64,
    pub pods: Vec<Pod>,
    /// `None` for a VM of the last release.
    #[serde(skip)]
    pub pluggable: Option<Size>,
    #[serde(skip)]
    pub has_bad_config: bool,
}

/// The parts of a VM's `host_bytes`.
#[derive(Serialize)]
pub struct Kinds {
    anonymous: Size,
    cache: Size,
    kernel: Size,
    free: Size,
    vmm: Size,
}

impl Kinds {
    pub const NAMES: [&str; 5] = ["anonymous", "cache", "kernel", "free", "vmm"];

    pub fn sizes(&self) -> [Size; 5] {
        [self.anonymous, self.cache, self.kernel, self.free, self.vmm]
    }
}

/// A pod. Its figures include those of its containers.
#[derive(Serialize)]
pub struct Pod {
    pub name: String,
    pub charged_bytes: Size,
    pub used_bytes: Size,
    pub plugged_bytes: Size,
    pub containers: Vec<Container>,
}

#[derive(Serialize)]
pub struct Container {
    pub id: String,
    pub name: String,
    pub state: &'static str,
    pub limit_bytes: Option<Size>,
    pub charged_bytes: Size,
    pub used_bytes: Size,
    pub plugged_bytes: Size,
    /// A sleeping container's `state` is still `running`.
    pub asleep: bool,
    pub on_disk_bytes: Size,
    pub last_wake_seconds: Option<f64>,
}

#[derive(Serialize)]
pub struct Failed {
    pub name: String,
    pub pool: String,
    pub unix_seconds: f64,
    pub cause: String,
}

#[derive(Serialize)]
pub struct Unplug {
    pub unix_seconds: f64,
    pub pool: String,
    pub container: String,
    pub returned_bytes: Size,
    pub seconds: f64,
}

fn unix_seconds(time: SystemTime) -> f64 {
    let since = time.duration_since(SystemTime::UNIX_EPOCH);
    since.unwrap_or_default().as_secs_f64()
}

impl Report {
    pub async fn take() -> Result<Self> {
        let vms = futures::future::join_all(vms::live()?.into_iter().map(Vm::ask)).await;
        // Read the counters second, since a status call makes each supervisor update them.
        let counters = Counters::read().context("read the node's counters")?;
        let vms = Vec::from_iter(vms.into_iter().flatten());
        Ok(Self {
            unix_seconds: unix_seconds(SystemTime::now()),
            saving: Saving::of(&vms),
            pools: saving::by_pool(&vms),
            vms,
            failed_vms: Vec::from_iter(vms::failed()?.into_iter().filter_map(Failed::read)),
            latest_unplugs: counters.latest.iter().map(Unplug::new).collect(),
            counters,
        })
    }

    pub fn figures(&self) -> impl Iterator<Item = &Figures> {
        self.vms.iter().filter_map(|vm| vm.figures.as_ref())
    }
}

impl Vm {
    /// Asks a VM for its status. `None` means that it has stopped meanwhile.
    async fn ask(vm: vms::Vm) -> Option<Self> {
        let status = vms::ask(TIMEOUT, operator::status(&vm.dir)).await;
        let is_spare = vm.pool == Pool::SPARE.to_string();
        (!vm.is_gone()).then(|| Self {
            name: vm.name,
            pool: vm.pool,
            state: match &status {
                Ok(status) if status.draining => "draining",
                Ok(_) if is_spare => "spare",
                Ok(_) => "running",
                Err(_) => "unreachable",
            },
            error: status.as_ref().err().map(|error| format!("{error:#}")),
            figures: status.ok().map(Figures::new),
        })
    }
}

impl Figures {
    fn new(status: VmStatus) -> Self {
        let pods = Vec::from_iter(status.pods.iter().map(|pod| Pod::new(pod, &status)));
        let on_host = [
            status.partitions_resident,
            status.boot_resident,
            status.vmm_resident,
        ];
        let charged_bytes = pods.iter().map(|pod| pod.charged_bytes).sum();
        // A replica holds at least its snapshot's size, and is charged only for what it has written.
        let replicas = status.containers.iter();
        let shared = replicas.map(|it| Size::new(it.restored) - Size::new(it.charged));
        Self {
            emulated: status.emulated,
            limit_bytes: Size::new(status.max_memory),
            used_bytes: pods.iter().map(|pod| pod.used_bytes).sum(),
            plugged_bytes: Size::new(status.plugged),
            held_back_bytes: Size::new(status.held_back),
            host_bytes: on_host.into_iter().map(Size::new).sum(),
            host_bytes_by_kind: Kinds {
                anonymous: Size::new(status.kinds.anonymous),
                cache: Size::new(status.kinds.cache),
                kernel: Size::new(status.kinds.kernel),
                free: Size::new(status.kinds.free),
                vmm: Size::new(status.vmm_resident),
            },
            charged_bytes,
            held_bytes: charged_bytes + shared.sum(),
            partitions: status.partitions,
            pods,
            pluggable: (status.pluggable > 0).then_some(Size::new(status.pluggable)),
            has_bad_config: status.has_bad_config,
        }
    }
}

impl Pod {
    pub fn new(own: &PodPartition, vm: &VmStatus) -> Self {
        let members = || vm.containers.iter().filter(|c| c.pod == own.pod);
        let containers: Vec<_> = members().map(Container::new).collect();
        // Outside Kubernetes, a pod is one container and has that container's name.
        let mut names = (members().map(|c| &c.names.pod)).chain(containers.iter().map(|c| &c.name));
        Self {
            name: (names.find(|name| !name.is_empty()).cloned()).unwrap_or_default(),
            charged_bytes: Size::new(own.charged),
            used_bytes: Size::new(own.used) + containers.iter().map(|c| c.used_bytes).sum(),
            plugged_bytes: Size::new(own.plugged) + members().map(|c| Size::new(c.plugged)).sum(),
            containers,
        }
    }
}

impl Container {
    fn new(status: &ContainerStatus) -> Self {
        let name = Some(&status.names.container).filter(|name| !name.is_empty());
        Self {
            id: status.id.clone(),
            name: name.unwrap_or(&status.id).clone(),
            state: if status.running { "running" } else { "exited" },
            limit_bytes: (status.limit > 0).then_some(Size::new(status.limit)),
            charged_bytes: Size::new(status.charged),
            used_bytes: Size::new(status.used),
            plugged_bytes: Size::new(status.plugged),
            asleep: status.is_asleep,
            on_disk_bytes: Size::new(status.on_disk),
            last_wake_seconds: (status.wake_nanos).map(|n| Duration::from_nanos(n).as_secs_f64()),
        }
    }
}

impl Failed {
    fn read(vm: vms::Vm) -> Option<Self> {
        let cause = vm.dir.file(CAUSE);
        Some(Self {
            name: vm.name,
            pool: vm.pool,
            unix_seconds: unix_seconds(cause.metadata().ok()?.modified().ok()?),
            cause: std::fs::read_to_string(cause).ok()?.trim().into(),
        })
    }
}

impl Unplug {
    fn new(unplug: &counters::Unplug) -> Self {
        Self {
            unix_seconds: unix_seconds(unplug.at),
            pool: unplug.pool.clone(),
            container: unplug.container.clone(),
            returned_bytes: unplug.returned,
            seconds: unplug.took.as_secs_f64(),
        }
    }
}
