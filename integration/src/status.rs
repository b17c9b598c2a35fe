//! A supervisor's status as tests compare it: with each amount of memory as a [`Size`].

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use squeezy_api::wire;
use squeezy_util::Size;

/// `supervisor.proto` says what each field means.
#[derive(Clone, Debug)]
pub struct Status {
    pub supervisor_pid: u32,
    pub vmm_pid: u32,
    pub emulated: bool,
    pub draining: bool,
    pub max_memory: Size,
    pub granted: Size,
    pub plugged: Size,
    pub partitions_resident: Size,
    pub boot_resident: Size,
    pub vmm_resident: Size,
    pub partitions_file: PathBuf,
    pub partitions_address: u64,
    pub pods: usize,
    pub pod_partitions: Vec<PodPartition>,
    pub containers: Vec<ContainerStatus>,
    pub partitions: u64,
    pub lent: Size,
    pub kinds: MemoryKinds,
}

#[derive(Clone, Copy, Debug)]
pub struct MemoryKinds {
    pub anonymous: Size,
    pub cache: Size,
    pub kernel: Size,
    pub free: Size,
}

#[derive(Clone, Debug)]
pub struct PodPartition {
    pub plugged: Size,
    pub charged: Size,
}

#[derive(Clone, Debug)]
pub struct ContainerStatus {
    pub id: String,
    pub pod: u64,
    pub running: bool,
    pub limit: Option<Size>,
    pub plugged: Size,
    pub used: Size,
    pub charged: Size,
    pub unplug_nanos: Option<u64>,
    pub is_asleep: bool,
    pub on_disk: Size,
}

impl From<wire::VmStatus> for Status {
    fn from(vm: wire::VmStatus) -> Self {
        let pod = |pod: &wire::PodPartition| PodPartition {
            plugged: Size::new(pod.plugged),
            charged: Size::new(pod.charged),
        };
        let container = |container: wire::ContainerStatus| ContainerStatus {
            id: container.id,
            pod: container.pod,
            running: container.running,
            limit: (container.limit > 0).then_some(Size::new(container.limit)),
            plugged: Size::new(container.plugged),
            used: Size::new(container.used),
            charged: Size::new(container.charged),
            unplug_nanos: Some(container.unplug_nanos).filter(|nanos| *nanos > 0),
            is_asleep: container.is_asleep,
            on_disk: Size::new(container.on_disk),
        };
        Self {
            supervisor_pid: vm.supervisor_pid,
            vmm_pid: vm.vmm_pid,
            emulated: vm.emulated,
            draining: vm.draining,
            max_memory: Size::new(vm.max_memory),
            granted: Size::new(vm.granted),
            plugged: Size::new(vm.plugged),
            partitions_resident: Size::new(vm.partitions_resident),
            boot_resident: Size::new(vm.boot_resident),
            vmm_resident: Size::new(vm.vmm_resident),
            partitions_file: OsString::from_vec(vm.partitions_file).into(),
            partitions_address: vm.partitions_address,
            pods: vm.pods.len(),
            pod_partitions: vm.pods.iter().map(pod).collect(),
            containers: vm.containers.into_iter().map(container).collect(),
            partitions: vm.partitions,
            lent: Size::new(vm.lent),
            kinds: MemoryKinds {
                anonymous: Size::new(vm.kinds.anonymous),
                cache: Size::new(vm.kinds.cache),
                kernel: Size::new(vm.kinds.kernel),
                free: Size::new(vm.kinds.free),
            },
        }
    }
}
