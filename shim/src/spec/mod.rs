//! Turns the OCI spec that containerd wrote for the host into one for the guest.
//!
//! Whatever a VM cannot honour is refused here, by the name of its field.

pub mod cgroups;
pub mod kubelet;
mod labels;
mod namespaces;
mod pause;
mod resources;
mod rlimits;
mod security;
mod sleep;
pub mod users;

use std::path::{Path, PathBuf};

use oci_spec::runtime::{Capability, Linux, LinuxResources, Mount, Process, Spec};
use squeezy_api::limits::SPEC_BYTES;
use squeezy_api::{ContainerInfo, CpuClaim, Names};
use squeezy_config::Config;
use squeezy_error::{Context, Error, Result};
use squeezy_state::Pool;
use squeezy_util::{Size, memory_limit};

pub use self::namespaces::{GuestPids, Network};
pub use self::sleep::Sleep;
use self::users::IdMaps;

const POOL: &str = "io.containerd.squeezy.pool";
const CONTAINER_TYPE: &str = "io.kubernetes.cri.container-type";
const SANDBOX_ID: &str = "io.kubernetes.cri.sandbox-id";
const SANDBOX_NAMESPACE: &str = "io.kubernetes.cri.sandbox-namespace";
const SANDBOX_NAME: &str = "io.kubernetes.cri.sandbox-name";
const SANDBOX_MEMORY: &str = "io.kubernetes.cri.sandbox-memory";
const SANDBOX_SHARES: &str = "io.kubernetes.cri.sandbox-cpu-shares";
const IMAGE_NAME: &str = "io.kubernetes.cri.image-name";
const CONTAINER_NAMES: [&str; 2] = ["io.kubernetes.cri.container-name", "nerdctl/name"];
const MAX_NAME_CHARS: usize = 253;
const DEFAULT_SHARES: u64 = 1024;
/// A pause container has no limit, but needs next to nothing.
const PAUSE_MEMORY: Size = Size::mib(2);

pub fn unsupported<T>(field: &str, why: &str) -> Result<T> {
    Err(Error::unsupported(field, why))
}

pub fn has_option(mount: &Mount, names: &[&str]) -> bool {
    (mount.options().iter().flatten()).any(|option| names.contains(&option.as_str()))
}

fn annotation<'a>(spec: &'a Spec, key: &str) -> Option<&'a str> {
    let value = spec.annotations().as_ref()?.get(key)?;
    Some(value.as_str()).filter(|value| !value.is_empty())
}

pub fn read(bundle: &Path) -> Result<Spec> {
    let json = std::fs::read(bundle.join("config.json")).context("read the OCI spec")?;
    SPEC_BYTES.check(json.len())?;
    serde_json::from_slice(&json).map_err(|error| Error::Invalid(format!("the OCI spec: {error}")))
}

/// The id of the bundle's CRI sandbox, whose containers share a shim.
pub fn sandbox_id(bundle: &Path) -> Option<String> {
    annotation(&read(bundle).ok()?, SANDBOX_ID).map(Into::into)
}

fn cgroup_of(spec: &Spec) -> Option<PathBuf> {
    cgroups::path(spec.linux().as_ref()?.cgroups_path().as_ref()?)
}

/// For a pause container, its pod's cgroup on the host. If the pod has no cgroup, containerd names
/// the parent after the containerd namespace, and this returns `None`.
pub fn pod_cgroup(spec: &Spec, namespace: &str) -> Option<PathBuf> {
    let is_pause = annotation(spec, CONTAINER_TYPE) == Some("sandbox");
    let parent = cgroup_of(spec)?.parent()?.to_owned();
    (is_pause && parent != Path::new(namespace) && parent != Path::new("")).then_some(parent)
}

/// An OCI spec that has been checked and adapted for the guest, with what the host needs from it.
pub struct GuestSpec {
    spec: Spec,
    pub root: PathBuf,
    limit: Option<Size>,
    pub cpu: CpuClaim,
    pub pool: Pool,
    pub is_pause: bool,
    /// Whether this is a pause container that has been left with only its image and `/dev`.
    pub is_bare: bool,
    pub is_privileged: bool,
    pub in_privileged_pool: bool,
    pub sleep: Sleep,
    pub network: Network,
    /// The maps of its user namespace.
    pub users: Option<IdMaps>,
}

impl GuestSpec {
    pub fn new(mut spec: Spec, namespace: &str, config: &Config, pids: &GuestPids) -> Result<Self> {
        let missing = |field| Error::Invalid(format!("the OCI spec has no {field}"));
        let pool = pool_of(&spec, namespace)?;
        let is_pause = annotation(&spec, CONTAINER_TYPE) == Some("sandbox");
        let sleep = Sleep::of(&spec)?;
        let root = spec.root().as_ref().ok_or_else(|| missing("root"))?;
        let root = root.path().clone();
        refuse_hooks(&spec)?;
        spec.set_hooks(None);
        let process = spec.process_mut().as_mut();
        adapt_process(process.ok_or_else(|| missing("process"))?)?;

        let is_privileged = security::is_privileged(&spec);
        let is_bare = is_pause && pause::strip(&mut spec);
        let in_privileged_pool = config.allows_privileged(&pool.tenant());
        if is_privileged && !in_privileged_pool {
            return Err(security::refuse_privileged(&pool));
        }
        let users = IdMaps::of(&spec)?;
        let linux = spec.linux_mut().as_mut().ok_or_else(|| missing("linux"))?;
        refuse_host_features(linux)?;
        // libcontainer does not accept these two values. Its default is `rslave`, and in the guest
        // only a volume that follows the host's mounts has a master.
        if let Some("rslave" | "rprivate") = linux.rootfs_propagation().as_deref() {
            linux.set_rootfs_propagation(None);
        }
        security::adapt_linux(linux, is_privileged)?;
        let network = namespaces::adapt(linux, pids, users.is_some())?;
        let resources = linux.resources_mut().get_or_insert_default();
        let limit = memory_limit(resources::adapt(resources)?);
        // A pause container never gets a cpuset. Claim no CPUs, since "any" would unpin the VM.
        let mut cpu = CpuClaim {
            shares: DEFAULT_SHARES,
            cpus: is_pause.then(Default::default),
        };
        resources::claim_cpu(resources, &mut cpu)?;
        Ok(Self {
            spec,
            root,
            limit,
            cpu,
            pool,
            is_pause,
            is_bare,
            is_privileged,
            in_privileged_pool,
            sleep,
            network,
            users,
        })
    }

    pub fn oci(&self) -> &Spec {
        &self.spec
    }

    pub fn annotation(&self, key: &str) -> Option<&str> {
        annotation(&self.spec, key)
    }

    pub fn sandbox_id(&self) -> Option<&str> {
        annotation(&self.spec, SANDBOX_ID)
    }

    pub fn is_cri(&self) -> bool {
        self.sandbox_id().is_some()
    }

    pub fn names(&self) -> Names {
        let cut = |name: &str| name.chars().take(MAX_NAME_CHARS).collect();
        let name = |key| annotation(&self.spec, key).map(cut);
        let container = CONTAINER_NAMES.into_iter().find_map(name);
        Names {
            pod: name(SANDBOX_NAME),
            container: container.or(self.is_pause.then(|| "pause".into())),
            image: name(IMAGE_NAME),
            cgroup: cgroup_of(&self.spec).map(|path| path.display().to_string()),
        }
    }

    /// What the supervisor is told of the container with this id.
    pub fn info(&self, id: &str) -> ContainerInfo {
        ContainerInfo {
            id: id.into(),
            names: self.names(),
            limit: self.memory_to_grant(),
            cpu: self.cpu.clone(),
            is_pause: self.is_pause,
            has_exited: false,
        }
    }

    pub fn pod_cgroup(&self) -> Option<PathBuf> {
        pod_cgroup(&self.spec, &self.pool.namespace)
    }

    /// The kubelet's parent cgroup for all pods.
    pub fn pods_cgroup(&self) -> Option<PathBuf> {
        cgroups::of_all_pods(&self.pod_cgroup()?)
    }

    pub fn oom_score(&self) -> i32 {
        let process = self.spec.process().as_ref();
        process.and_then(Process::oom_score_adj).unwrap_or(0)
    }

    /// The kubelet's termination log. Call this before the mounts are rewritten for the guest.
    pub fn termination_log(&self) -> Option<PathBuf> {
        let mounts = self.spec.mounts().iter().flatten();
        let writable = mounts.filter(|mount| !has_option(mount, &["ro", "rro"]));
        let mut sources = writable.filter_map(|mount| mount.source().clone());
        sources.rfind(|source| self.is_cri() && kubelet::is_termination_log(source))
    }

    pub fn has_writable_root(&self) -> bool {
        let root = self.spec.root().as_ref();
        !self.is_pause && root.is_some_and(|root| root.readonly() != Some(true))
    }

    pub fn memory_to_grant(&self) -> Option<Size> {
        self.limit.or(self.is_pause.then_some(PAUSE_MEMORY))
    }

    /// For a pause container, the sum of the limits that its pod declares.
    pub fn pod_memory(&self) -> Size {
        let bytes = annotation(&self.spec, SANDBOX_MEMORY).and_then(|text| text.parse().ok());
        Size::new(bytes.unwrap_or(0))
    }

    /// For a pause container, the CPU weight that its pod declares.
    pub fn pod_shares(&self) -> u64 {
        let shares = annotation(&self.spec, SANDBOX_SHARES).and_then(|text| text.parse().ok());
        shares.unwrap_or(0)
    }

    /// Sets whether there is a terminal. The request decides that, since it names the streams.
    pub fn set_terminal(&mut self, terminal: bool) {
        if let Some(process) = self.spec.process_mut() {
            process.set_terminal(Some(terminal));
        }
    }

    pub fn may_set_immutable(&self) -> bool {
        let process = self.spec.process().as_ref();
        let bounding = process.and_then(|p| p.capabilities().as_ref()?.bounding().as_ref());
        bounding.is_some_and(|all| all.contains(&Capability::LinuxImmutable))
    }

    pub fn mounts_mut(&mut self) -> &mut [Mount] {
        self.spec.mounts_mut().get_or_insert_default()
    }

    /// The spec for the guest, as JSON.
    pub fn encode(&self) -> Result<Vec<u8>> {
        let mut spec = self.spec.clone();
        // Some annotations hold the host's paths, and nothing in the guest reads any.
        serde_json::to_vec(spec.set_annotations(None)).context("encode the OCI spec")
    }
}

pub fn exec_process(json: &[u8], terminal: bool) -> Result<Process> {
    SPEC_BYTES.check(json.len())?;
    let mut process: Process = serde_json::from_slice(json)
        .map_err(|error| Error::Invalid(format!("the exec's process: {error}")))?;
    adapt_process(&mut process)?;
    process.set_terminal(Some(terminal));
    Ok(process)
}

/// Adapts an Update's resources. Returns them as JSON for the guest, with their memory limit if
/// they set one, and updates `cpu` to match.
pub fn update(json: &[u8], cpu: &mut CpuClaim) -> Result<(Vec<u8>, Option<i64>)> {
    let mut resources: LinuxResources = serde_json::from_slice(json)
        .map_err(|error| Error::Invalid(format!("the resources: {error}")))?;
    let limit = resources::adapt(&mut resources)?;
    resources::claim_cpu(&resources, cpu)?;
    let json = serde_json::to_vec(&resources).context("encode the resources")?;
    Ok((json, limit))
}

fn pool_of(spec: &Spec, namespace: &str) -> Result<Pool> {
    let name = |key| match annotation(spec, key) {
        Some(name) if name.chars().count() > MAX_NAME_CHARS => Err(Error::Invalid(format!(
            "the annotation {key} is longer than {MAX_NAME_CHARS} characters"
        ))),
        name => Ok(name.map(Into::into)),
    };
    Ok(Pool {
        namespace: namespace.into(),
        kubernetes_namespace: name(SANDBOX_NAMESPACE)?,
        split: name(POOL)?,
    })
}

fn adapt_process(process: &mut Process) -> Result<()> {
    let invalid = |cause: &str| Err(Error::Invalid(cause.into()));
    if process.args().as_ref().is_none_or(Vec::is_empty) {
        return invalid("process.args must not be empty");
    }
    if !process.cwd().is_absolute() {
        return invalid("process.cwd must be an absolute path");
    }
    let mut text = process.args().iter().chain(process.env()).flatten();
    if text.any(|text| text.contains('\0')) {
        return invalid("process.args or process.env has a NUL byte");
    }
    if (process.env().iter().flatten()).any(|variable| variable.starts_with('=')) {
        return invalid("process.env has a variable with no name");
    }
    rlimits::inherit(process)?;
    labels::adapt_process(process)
}

/// Refuses the hooks that would run in the container's namespaces. The others run on the host.
fn refuse_hooks(spec: &Spec) -> Result<()> {
    for hooks in spec.hooks().iter() {
        for (field, list) in [
            ("hooks.createContainer", hooks.create_container()),
            ("hooks.startContainer", hooks.start_container()),
        ] {
            if list.as_ref().is_some_and(|list| !list.is_empty()) {
                return unsupported(field, "the container's namespaces are in the VM");
            }
        }
    }
    Ok(())
}

fn refuse_host_features(linux: &Linux) -> Result<()> {
    if linux.intel_rdt().is_some() {
        return unsupported("linux.intelRdt", "the VM has no RDT");
    }
    if linux.memory_policy().is_some() {
        let why = "the host's NUMA nodes are not in the VM";
        return unsupported("linux.memoryPolicy", why);
    }
    if linux.net_devices().iter().any(|all| !all.is_empty()) {
        let why = "the host's devices cannot move into the VM";
        return unsupported("linux.netDevices", why);
    }
    Ok(())
}

#[cfg(test)]
mod tests;
