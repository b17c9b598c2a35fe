//! All that is needed to boot a VM: the config, with this host's defaults filled in.

use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use squeezy_cgroup::VmCgroup;
use squeezy_layout::{CRIU, FILE_SERVER, INITRD, KERNEL, PAYER, Version};
use squeezy_util::Size;

use super::{Accelerator, CgroupDriver, Kvm, Sysctls, Vm, VmmKind};
use squeezy_error::{Context, Error, Result};

/// The guest kernel's `NR_CPUS`.
const MAX_CPUS: usize = 64;
const MAX_SPARES: usize = 32;
const DEFAULT_CACHE_SECONDS: u32 = 60;
const DEFAULT_IDLE_SECONDS: u32 = 120;
const DEFAULT_SLEEP_DIRECTORY: &str = "/var/tmp";
const DEFAULT_TIMEOUT_SECONDS: u32 = 60;
/// By default a VM leaves the host a sixteenth of its RAM, and at least this much, up to a quarter.
const NODE_RESERVE: Size = Size::mib(512);
const MIN_BOOT_MEMORY: Size = Size::mib(128);
const MIN_POD_TASKS: u64 = 2560;
const MIN_PARTITIONS: Size = Size::mib(32);

/// A VM's settings.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct VmPlan {
    /// RAM for the guest's kernel and agent (`shared_memory`). The kernel plugs more on demand.
    pub boot_memory: Size,
    /// The most that all partitions together can have.
    pub partition_memory: Size,
    /// How long the guest keeps untouched file cache before returning it to the host. 0 is forever.
    pub cache_seconds: u32,
    pub cpus: usize,
    /// How long an empty VM keeps running.
    pub idle: Duration,
    /// How long the agent may go without answering.
    pub timeout: Duration,
    pub cgroup_driver: CgroupDriver,
    pub emulated: bool,
    pub vmm_kind: VmmKind,
    /// The VMM's program.
    pub vmm: PathBuf,
    pub file_server: PathBuf,
    pub kernel: PathBuf,
    pub initrd: PathBuf,
    pub sysctls: Sysctls,
    pub sleep: Option<SleepPlan>,
}

/// The settings of a VM whose idle containers sleep.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SleepPlan {
    /// How long a container must have been idle.
    pub after: Duration,
    /// The directory of the file that holds sleeping containers' memory.
    pub directory: PathBuf,
}

impl VmPlan {
    pub(super) fn new(vm: &Vm) -> Result<Self> {
        if let Some(spares) = vm.spares.filter(|spares| *spares > MAX_SPARES) {
            let cause = format!("[vm] spares is {spares}, and must be at most {MAX_SPARES}");
            return Err(Error::Invalid(cause));
        }
        let (cpus, vmm_kind) = (cpus(vm, None)?, vm.vmm.unwrap_or_default());
        check_paths(vm, vmm_kind)?;
        let (boot_memory, partition_memory) = split_memory(vm, host_memory()?, cpus)?;
        let version = Version::own()?;
        let timeout = (vm.timeout_seconds).map_or(DEFAULT_TIMEOUT_SECONDS, u32::from);
        // The installed kernel's usual path changes with an upgrade, and must not for this program.
        let kernel = (vm.kernel.clone()).filter(|path| *path != version.prefix().join(KERNEL));
        let seconds = |n: u32| Duration::from_secs(n.into());
        Ok(Self {
            boot_memory,
            partition_memory,
            cache_seconds: vm.cache_seconds.unwrap_or(DEFAULT_CACHE_SECONDS),
            cpus,
            idle: seconds(vm.idle_seconds.unwrap_or(DEFAULT_IDLE_SECONDS)),
            timeout: seconds(timeout),
            cgroup_driver: cgroup_driver(vm),
            emulated: emulated(vm)?,
            vmm_kind,
            vmm: program(vm, vmm_kind),
            file_server: version.file(FILE_SERVER),
            kernel: kernel.unwrap_or_else(|| version.file(KERNEL)),
            initrd: version.file(INITRD),
            sysctls: vm.sysctls.clone(),
            sleep: sleep(vm)?,
        })
    }

    /// This plan, with each setting that needs no reboot taken from `other`.
    pub fn tuned_like(mut self, other: &Self) -> Self {
        if let Some((ours, theirs)) = self.sleep.as_mut().zip(other.sleep.as_ref()) {
            ours.after = theirs.after;
        }
        Self {
            cache_seconds: other.cache_seconds,
            idle: other.idle,
            timeout: other.timeout,
            sysctls: other.sysctls.clone(),
            ..self
        }
    }

    /// This plan, with a fixed value for each setting that needs no reboot. Plans that one VM can
    /// switch between give the same result.
    pub fn untuned(mut self) -> Self {
        self.sleep
            .iter_mut()
            .for_each(|it| it.after = Duration::from_secs(1));
        Self {
            cache_seconds: 0,
            idle: Duration::ZERO,
            timeout: Duration::from_secs(DEFAULT_TIMEOUT_SECONDS.into()),
            sysctls: Sysctls::default(),
            ..self
        }
    }

    /// How many processes and threads a pod may have. Each takes up to about 50 KiB of kernel
    /// memory, so a pod with no limit forks until it has a fifth of the VM.
    pub fn pod_tasks(&self) -> u64 {
        let (boot, all) = (self.boot_memory.bytes(), self.max_memory().bytes());
        let tasks = (all / (256 << 10)).max(boot / (128 << 10));
        tasks.max(MIN_POD_TASKS)
    }

    /// How long each end of virtio-fs polls for the other before it sleeps.
    pub fn file_polling(&self) -> Duration {
        Duration::from_micros(if self.emulated { 300 } else { 30 })
    }

    pub fn max_memory(&self) -> Size {
        self.boot_memory + self.partition_memory
    }
}

/// Returns `vm` with every default filled in.
pub(super) fn complete(vm: &Vm) -> Result<Vm> {
    let plan = VmPlan::new(vm)?;
    Ok(Vm {
        max_memory: Some(plan.max_memory()),
        shared_memory: Some(plan.boot_memory),
        cache_seconds: Some(plan.cache_seconds),
        cpus: Some(plan.cpus),
        idle_seconds: vm.idle_seconds.or(Some(DEFAULT_IDLE_SECONDS)),
        spares: vm.spares.or(Some(0)),
        sleep_after_seconds: vm.sleep_after_seconds.or(Some(0)),
        sleep_directory: Some(sleep_directory(vm)),
        timeout_seconds: (vm.timeout_seconds).or(NonZeroU32::new(DEFAULT_TIMEOUT_SECONDS)),
        cgroup_driver: Some(plan.cgroup_driver),
        accelerator: Some(vm.accelerator.unwrap_or_default()),
        vmm: Some(plan.vmm_kind),
        qemu: Some(program(vm, VmmKind::Qemu)),
        cloud_hypervisor: Some(program(vm, VmmKind::CloudHypervisor)),
        kernel: (vm.kernel.clone()).or(Some(Version::own()?.prefix().join(KERNEL))),
        scratch_disk: Some(vm.scratch_disk.unwrap_or_default()),
        sysctls: plan.sysctls,
    })
}

/// The path of the payers' program.
pub fn payer_program() -> Result<PathBuf> {
    Ok(Version::own()?.file(PAYER))
}

/// The path of CRIU, which only guests run.
pub fn criu_program() -> Result<PathBuf> {
    Ok(Version::own()?.file(CRIU))
}

/// The path that the config gives for a VMM.
fn configured_program(vm: &Vm, kind: VmmKind) -> Option<&Path> {
    let set = match kind {
        VmmKind::Qemu => &vm.qemu,
        VmmKind::CloudHypervisor => &vm.cloud_hypervisor,
    };
    // `squeezy config` prints the bare name of a program that the host lacks.
    (set.as_deref()).filter(|set| *set != Path::new(kind.program_name()))
}

fn program(vm: &Vm, kind: VmmKind) -> PathBuf {
    configured_program(vm, kind).map_or_else(|| kind.default_program(), Path::to_owned)
}

/// Refuses a relative path, whose meaning would depend on the reader's working directory.
fn require_absolute(key: &str, path: &Path) -> Result<()> {
    let cause = || format!("[vm] {key} is {path:?}, and must be an absolute path");
    path.is_absolute()
        .then_some(())
        .ok_or_else(|| Error::Invalid(cause()))
}

fn check_paths(vm: &Vm, kind: VmmKind) -> Result<()> {
    if let Some(program) = configured_program(vm, kind) {
        require_absolute(kind.key(), program)?;
    }
    (vm.kernel.iter()).try_for_each(|kernel| require_absolute("kernel", kernel))
}

pub(super) fn sleep_directory(vm: &Vm) -> PathBuf {
    (vm.sleep_directory.clone()).unwrap_or(DEFAULT_SLEEP_DIRECTORY.into())
}

fn sleep(vm: &Vm) -> Result<Option<SleepPlan>> {
    let directory = sleep_directory(vm);
    require_absolute("sleep_directory", &directory)?;
    let seconds = vm.sleep_after_seconds.filter(|seconds| *seconds > 0);
    let after = seconds.map(|seconds| Duration::from_secs(seconds.into()));
    Ok(after.map(|after| SleepPlan { after, directory }))
}

fn host_memory() -> Result<Size> {
    let info = nix::sys::sysinfo::sysinfo().context("read the host's memory size")?;
    Ok(Size::new(info.ram_total()))
}

fn split_memory(vm: &Vm, host: Size, cpus: usize) -> Result<(Size, Size)> {
    let for_node = Size::new((host.bytes() / 16).max(NODE_RESERVE.bytes().min(host.bytes() / 4)));
    let max = vm.max_memory.unwrap_or(host - for_node);
    let max = max.round_down(Size::BLOCK);
    let default = MIN_BOOT_MEMORY + Size::mib(cpus as u64).round_down(Size::mib(4));
    let boot = vm.shared_memory.unwrap_or(default).round_up(Size::BLOCK);
    if boot < MIN_BOOT_MEMORY {
        let cause = format!("[vm] shared_memory is {boot}, and must be {MIN_BOOT_MEMORY} or more");
        return Err(Error::Invalid(cause));
    }
    if max < boot + MIN_PARTITIONS {
        return Err(Error::Invalid(format!(
            "[vm] max_memory is {max}, and must be at least {MIN_PARTITIONS} more than \
             shared_memory, which is {boot}"
        )));
    }
    Ok((boot, max - boot))
}

fn cgroup_driver(vm: &Vm) -> CgroupDriver {
    vm.cgroup_driver.unwrap_or_else(CgroupDriver::detect)
}

/// The number of vCPUs. The default is one for each CPU of the VM's parent cgroup.
pub(super) fn cpus(vm: &Vm, pods: Option<&Path>) -> Result<usize> {
    let host = || {
        let cpus = VmCgroup::cpus_for(pods, cgroup_driver(vm)).context("count the CPUs");
        cpus.map(|cpus| cpus.len().min(MAX_CPUS))
    };
    match vm.cpus.map_or_else(host, Ok)? {
        cpus @ 1..=MAX_CPUS => Ok(cpus),
        cpus => Err(Error::Invalid(format!(
            "[vm] cpus is {cpus}, and must be from 1 to {MAX_CPUS}"
        ))),
    }
}

fn emulated(vm: &Vm) -> Result<bool> {
    let can_emulate = vm.vmm.unwrap_or_default() == VmmKind::Qemu;
    match vm.accelerator.unwrap_or_default() {
        // If KVM is missing, the boot fails and says why.
        Accelerator::Kvm => Ok(false),
        Accelerator::Auto => Ok(can_emulate && Kvm::find().is_err()),
        Accelerator::Emulation if can_emulate => Ok(true),
        Accelerator::Emulation => Err(Error::Invalid(
            "[vm] accelerator is emulation, which only [vm] vmm = \"qemu\" can do".into(),
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn split(max: Option<u64>, boot: Option<u64>) -> Result<(Size, Size)> {
        let vm = Vm {
            max_memory: max.map(Size::mib),
            shared_memory: boot.map(Size::mib),
            ..Vm::default()
        };
        split_memory(&vm, Size::mib(16384), 2)
    }

    #[test]
    fn the_two_parts_add_up_to_max_memory() {
        assert_eq!(split(None, None), Ok((Size::mib(128), Size::mib(15232))));
        assert_eq!(
            split(Some(1025), None),
            Ok((Size::mib(128), Size::mib(896)))
        );
        assert_eq!(
            split(Some(1024), Some(300)),
            Ok((Size::mib(300), Size::mib(724)))
        );
    }

    #[test]
    fn too_many_spares_name_the_key() {
        let vm = Vm {
            spares: Some(MAX_SPARES + 1),
            ..Vm::default()
        };
        let error = VmPlan::new(&vm).unwrap_err().to_string();
        assert_eq!(error, "[vm] spares is 33, and must be at most 32");
    }

    #[test]
    fn a_relative_path_names_its_key_unless_it_is_the_programs_own_name() {
        let plan = |text: &str| VmPlan::new(&toml::from_str(text).unwrap());
        let other = "vmm = 'cloud-hypervisor'";
        for (key, rest) in [("qemu", ""), ("kernel", ""), ("cloud_hypervisor", other)] {
            let error = plan(&format!("{key} = 'a/b'\n{rest}")).unwrap_err();
            let expected = format!("[vm] {key} is \"a/b\", and must be an absolute path");
            assert_eq!(error.to_string(), expected);
        }
        assert_eq!(plan("qemu = 'qemu-system-x86_64'"), plan(""));
    }

    #[test]
    fn sleep_is_off_by_default_and_at_zero() {
        let after = |sleep_after_seconds| {
            let vm = Vm {
                sleep_after_seconds,
                ..Vm::default()
            };
            sleep(&vm).unwrap().map(|plan| plan.after.as_secs())
        };
        assert_eq!([None, Some(0), Some(9)].map(after), [None, None, Some(9)]);
    }

    #[test]
    fn too_little_memory_names_the_key() {
        let error = |max, boot| split(max, boot).unwrap_err().to_string();
        assert!(error(Some(150), None).starts_with("[vm] max_memory is 150 MiB"));
        assert!(error(None, Some(100)).starts_with("[vm] shared_memory is 100 MiB"));
    }
}
