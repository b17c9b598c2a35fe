//! The config file. [`VmPlan`] is the result of applying it to this host.

mod kvm;
mod limits;
mod parse;
mod paths;
mod plan;
mod pools;
mod snapshots;
mod sysctls;
mod vmm;

use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind::NotFound;
use std::num::{NonZeroU32, NonZeroUsize};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize, Serializer};
use squeezy_error::{Context, Error, Result};

pub use squeezy_cgroup::Driver as CgroupDriver;
use squeezy_util::Size;

pub use kvm::{HOW_TO_EMULATE, Kvm};
pub use plan::{SleepPlan, VmPlan, criu_program, payer_program};
use pools::Pattern;
pub use snapshots::Snapshots;
pub use sysctls::Sysctls;
pub use vmm::VmmKind;

pub const DEFAULT_PATH: &str = "/etc/squeezy/config.toml";
/// The annotation by which a pod opts out of sleep.
pub const SLEEP_ANNOTATION: &str = "io.containerd.squeezy.sleep";
/// The annotation by which a pod chooses how long it is idle before it sleeps.
pub const SLEEP_AFTER_ANNOTATION: &str = "io.containerd.squeezy.sleep-after";
/// The annotations that name a pod's containers for snapshots, and choose the moment.
pub const SNAPSHOT_ANNOTATION: &str = "io.containerd.squeezy.snapshot";
pub const SNAPSHOT_AT_ANNOTATION: &str = "io.containerd.squeezy.snapshot-at";
/// The annotation that names a pod's emptyDirs for scratch disks.
pub const SCRATCH_DISK_ANNOTATION: &str = "io.containerd.squeezy.scratch-disk";
const DEFAULT_VMS_PER_NAMESPACE: usize = 32;

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Config {
    vm: Vm,
    security: Security,
    snapshots: Snapshots,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pools: BTreeMap<Pattern, Overrides>,
}

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
struct Overrides {
    vm: Vm,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
struct Vm {
    #[serde(default, serialize_with = "serialize_exact")]
    max_memory: Option<Size>,
    #[serde(default, serialize_with = "serialize_exact")]
    shared_memory: Option<Size>,
    cache_seconds: Option<u32>,
    cpus: Option<usize>,
    idle_seconds: Option<u32>,
    spares: Option<usize>,
    sleep_after_seconds: Option<u32>,
    sleep_directory: Option<PathBuf>,
    timeout_seconds: Option<NonZeroU32>,
    cgroup_driver: Option<CgroupDriver>,
    accelerator: Option<Accelerator>,
    vmm: Option<VmmKind>,
    qemu: Option<PathBuf>,
    cloud_hypervisor: Option<PathBuf>,
    kernel: Option<PathBuf>,
    scratch_disk: Option<ScratchDisk>,
    #[serde(default, skip_serializing_if = "Sysctls::is_empty")]
    sysctls: Sysctls,
}

fn serialize_exact<S: Serializer>(
    size: &Option<Size>,
    to: S,
) -> std::result::Result<S::Ok, S::Error> {
    size.map(Size::exact).serialize(to)
}

impl Vm {
    /// Takes from `other` each key that `self` does not set.
    fn or(self, other: Self) -> Self {
        Self {
            max_memory: self.max_memory.or(other.max_memory),
            shared_memory: self.shared_memory.or(other.shared_memory),
            cache_seconds: self.cache_seconds.or(other.cache_seconds),
            cpus: self.cpus.or(other.cpus),
            idle_seconds: self.idle_seconds.or(other.idle_seconds),
            spares: self.spares.or(other.spares),
            sleep_after_seconds: self.sleep_after_seconds.or(other.sleep_after_seconds),
            sleep_directory: self.sleep_directory.or(other.sleep_directory),
            timeout_seconds: self.timeout_seconds.or(other.timeout_seconds),
            cgroup_driver: self.cgroup_driver.or(other.cgroup_driver),
            accelerator: self.accelerator.or(other.accelerator),
            vmm: self.vmm.or(other.vmm),
            qemu: self.qemu.or(other.qemu),
            cloud_hypervisor: self.cloud_hypervisor.or(other.cloud_hypervisor),
            kernel: self.kernel.or(other.kernel),
            scratch_disk: self.scratch_disk.or(other.scratch_disk),
            sysctls: self.sysctls.or(other.sysctls),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Accelerator {
    Auto,
    #[default]
    Kvm,
    Emulation,
}

/// Which of a pod's files are on scratch disks, and not on virtio-fs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ScratchDisk {
    None,
    /// The writable layers of CRI's containers.
    #[default]
    Roots,
    /// The writable layers, and emptyDirs on disk.
    All,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
struct Security {
    privileged_pools: Vec<Pattern>,
    #[serde(deserialize_with = "paths::all_absolute")]
    host_sockets: Vec<PathBuf>,
    vms_per_namespace: Option<NonZeroUsize>,
}

impl Config {
    /// Reads the file at `path`, which must exist, or else the default file, which may be missing.
    pub fn load(path: Option<&Path>) -> Result<Self> {
        Self::read(path.unwrap_or(Path::new(DEFAULT_PATH)), path.is_none())
    }

    fn read(file: &Path, is_optional: bool) -> Result<Self> {
        match parse::read(file) {
            // A dangling symlink is an error, since it was meant to lead to a config.
            Err(error) if is_optional && error.kind() == NotFound && !file.is_symlink() => {
                Ok(Self::default())
            }
            Err(error) => Err(format!(": {error}")),
            Ok(bytes) => parse::parse(&bytes),
        }
        .map_err(|cause| Error::Invalid(format!("{}{cause}", file.display())))
    }

    /// Whether privileged containers may run in this tenant's pools. A tenant is a pool's name
    /// without the part that comes from the annotation.
    pub fn allows_privileged(&self, tenant: &str) -> bool {
        let mut allowed = self.security.privileged_pools.iter();
        allowed.any(|pattern| pattern.matches(tenant))
    }

    /// The host's sockets that a pod may reach if it mounts them, and directories of such sockets.
    pub fn host_sockets(&self) -> &[PathBuf] {
        &self.security.host_sockets
    }

    /// How many pools a tenant's annotations may make.
    pub fn vms_per_namespace(&self) -> usize {
        (self.security.vms_per_namespace).map_or(DEFAULT_VMS_PER_NAMESPACE, usize::from)
    }

    /// Merges a tenant's settings: the pool's table wins, then its namespace's, then `[vm]`.
    fn vm_of(&self, tenant: &str) -> Vm {
        let names = Pattern::matching(tenant);
        let tables = names.iter().filter_map(|name| self.pools.get(&**name));
        tables.fold(self.vm.clone(), |vm, pool| pool.vm.clone().or(vm))
    }

    /// The settings for this tenant's VMs.
    pub fn plan(&self, tenant: &str) -> Result<VmPlan> {
        VmPlan::new(&self.vm_of(tenant))
    }

    /// The settings for a VM inside `pods`, the kubelet's parent cgroup for all pods. The VM gets
    /// that cgroup's CPUs, and is a systemd scope if the kubelet uses slices.
    pub fn plan_among(&self, tenant: &str, pods: &Path) -> Result<VmPlan> {
        let mut vm = self.vm_of(tenant);
        vm.cgroup_driver = None;
        vm.cpus = Some(plan::cpus(&vm, Some(pods))?);
        VmPlan::new(&vm)
    }

    /// The plan of `[vm]`, and then that of each `[pools]` table, with its name.
    pub fn plans(&self) -> impl Iterator<Item = Result<(Option<&str>, VmPlan)>> {
        let pools = self.pools.keys().map(|name| {
            let plan = self.plan(name.as_str());
            let plan = plan.context(format_args!("for the pool {}", name.as_str()))?;
            Ok((Some(name.as_str()), plan))
        });
        std::iter::once(VmPlan::new(&self.vm).map(|plan| (None, plan))).chain(pools)
    }

    /// One plan for each distinct VMM program in the config, starting with the plan of `[vm]`. It fails
    /// if any pool's settings cannot hold on this host.
    pub fn plan_for_each_vmm(&self) -> Result<Vec<VmPlan>> {
        let (mut plans, mut seen) = (Vec::new(), BTreeSet::new());
        for named in self.plans() {
            let (_, plan) = named?;
            plans.extend((seen.insert((plan.vmm_kind.name(), plan.vmm.clone()))).then_some(plan));
        }
        Ok(plans)
    }

    /// Whether any pool's pods are refused on a host without KVM.
    pub fn needs_kvm(&self) -> bool {
        (self.all_vms()).any(|vm| vm.accelerator.unwrap_or_default() == Accelerator::Kvm)
    }

    /// Whether every pool is explicitly set to emulate, so that no pool would only fall back to it.
    pub fn asks_for_emulation(&self) -> bool {
        (self.all_vms()).all(|vm| vm.accelerator == Some(Accelerator::Emulation))
    }

    /// Whether this tenant's idle containers sleep.
    pub fn sleeps(&self, tenant: &str) -> bool {
        self.vm_of(tenant).sleep_after_seconds > Some(0)
    }

    /// The directory of each pool whose containers sleep.
    pub fn sleep_directories(&self) -> BTreeSet<PathBuf> {
        let sleeping = self.all_vms().filter(|vm| vm.sleep_after_seconds > Some(0));
        sleeping.map(|vm| plan::sleep_directory(&vm)).collect()
    }

    /// The settings of `[vm]`, and then the merged settings of each `[pools]` table.
    fn all_vms(&self) -> impl Iterator<Item = Vm> {
        let pools = self.pools.keys().map(|name| self.vm_of(name.as_str()));
        std::iter::once(self.vm.clone()).chain(pools)
    }

    /// The `scratch_disk` setting. It is read for each container, so a change needs no new VM.
    pub fn scratch_disk(&self, tenant: &str) -> ScratchDisk {
        self.vm_of(tenant).scratch_disk.unwrap_or_default()
    }

    pub fn snapshots(&self) -> &Snapshots {
        &self.snapshots
    }

    /// How many spares the node keeps with this tenant's settings.
    pub fn spares(&self, tenant: &str) -> usize {
        self.vm_of(tenant).spares.unwrap_or_default()
    }

    /// This config with every key set to its effective value on this host.
    pub fn effective(&self) -> Result<Self> {
        let pools = self.pools.keys().map(|name| {
            let vm = plan::complete(&self.vm_of(name.as_str()));
            let vm = vm.context(format_args!("for the pool {}", name.as_str()))?;
            Ok((name.clone(), Overrides { vm }))
        });
        Ok(Self {
            vm: plan::complete(&self.vm)?,
            security: Security {
                vms_per_namespace: NonZeroUsize::new(self.vms_per_namespace()),
                ..self.security.clone()
            },
            snapshots: self.snapshots.clone(),
            pools: pools.collect::<Result<_>>()?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::parse::parse;
    use super::*;

    const POOLS: &[u8] = b"vm = { cpus = 1, idle_seconds = 1, max_memory = '1Gi' }
        pools.'k8s.io/batch'.vm = { cpus = 3, sysctls.vm.swappiness = 0 }
        pools.'k8s.io/*'.vm = { cpus = 2, idle_seconds = 2, max_memory = '2Gi' }";

    #[test]
    fn a_file_that_was_asked_for_must_exist() {
        let error = Config::load(Some(Path::new("/no/such.toml"))).unwrap_err();
        assert!(error.to_string().starts_with("/no/such.toml: "), "{error}");
    }

    #[test]
    fn the_nearest_table_decides_each_key() {
        let config = parse(POOLS).unwrap();
        let of = |tenant| {
            let plan = config.plan(tenant).unwrap();
            (plan.cpus, plan.idle.as_secs())
        };
        assert_eq!(of("k8s.io/batch"), (3, 2));
        assert_eq!(of("k8s.io/web"), (2, 2));
        assert_eq!(of("default"), (1, 1));
        let config = parse(b"pools = { a.vm.cpus = 1, 'a/*'.vm.cpus = 2 }").unwrap();
        assert_eq!(config.plan("a").unwrap().cpus, 1);
    }

    #[test]
    fn each_of_40000_pools_has_its_settings() {
        let text = String::from_iter((0..40_000).map(|n| format!("{n}.vm.idle_seconds={n}\n")));
        let config = parse(format!("[pools]\n{}", &text).as_bytes()).unwrap();
        let times = config.all_vms().filter_map(|vm| vm.idle_seconds);
        assert!(BTreeSet::from_iter(times).into_iter().eq(0..40_000));
    }

    #[test]
    fn the_effective_config_reads_back_and_means_the_same() {
        let config = parse(POOLS).unwrap();
        let text = toml::to_string(&config.effective().unwrap()).unwrap();
        assert!(text.contains("cache_seconds = 60"), "{text}");
        let again = parse(text.as_bytes()).unwrap();
        for tenant in ["k8s.io/batch", "k8s.io/web", "default"] {
            assert_eq!(again.plan(tenant), config.plan(tenant));
        }
    }

    #[test]
    fn emulation_is_asked_for_only_if_every_pool_has_it() {
        for (text, expected) in [
            ("", false),
            ("pools.a.vm.accelerator = 'emulation'", false),
            ("vm.accelerator = 'emulation'\npools.a.vm.cpus = 1", true),
            (
                "vm.accelerator = 'emulation'\npools.a.vm.accelerator = 'auto'",
                false,
            ),
        ] {
            let config = parse(text.as_bytes()).unwrap();
            assert_eq!(config.asks_for_emulation(), expected, "{text}");
        }
    }

    #[test]
    fn a_pool_may_have_another_vmm_and_each_vmm_has_its_program() {
        let text = b"vm = { qemu = '/q', cloud_hypervisor = '/c' }
            pools = { a.vm.vmm = 'cloud-hypervisor', b.vm.vmm = 'cloud-hypervisor', c.vm.cpus = 1 }";
        let plans = parse(text).unwrap().plan_for_each_vmm().unwrap();
        let chosen = plans.into_iter().map(|plan| (plan.vmm_kind, plan.vmm));
        let expected = [(VmmKind::Qemu, "/q"), (VmmKind::CloudHypervisor, "/c")];
        assert!(chosen.eq(expected.map(|(kind, program)| (kind, program.into()))));
    }

    #[test]
    fn a_pool_that_cannot_boot_is_named() {
        let error = parse(b"pools.a.vm.cpus = 0").unwrap().effective();
        let error = error.unwrap_err().to_string();
        assert!(error.starts_with("for the pool a: [vm] cpus"), "{error}");
    }

    #[test]
    fn an_optional_file_may_be_missing_but_no_broken_link() {
        let dir = tempfile::tempdir().unwrap();
        let file = dir.path().join("config.toml");
        assert!(Config::read(&file, true).is_ok());
        std::os::unix::fs::symlink("moved", &file).unwrap();
        let error = Config::read(&file, true).err().unwrap().to_string();
        assert!(error.contains("config.toml: No such file"), "{error}");
    }
}
