//! Decides at Create whether a container uses snapshots, and whether it can.

use oci_spec::runtime::{Capability, LinuxNamespaceType, Mount};
use serde_json::{Value, json};
use squeezy_api::{Export, ExportId, ExportKind};
use squeezy_config::{Config, SNAPSHOT_ANNOTATION, SNAPSHOT_AT_ANNOTATION, criu_program};
use squeezy_error::{Error, Result};
use squeezy_protocol::agent::SurveyedVolume;
use squeezy_protocol::agent::surveyed_volume::Kind;
use squeezy_snapshots::Store;

use super::key;
use crate::io::Paths;
use crate::spec::{GuestSpec, has_option, kubelet};
use crate::storage::Files;

/// The files that a client writes for each container, by their paths in it and names on the host.
const OWN_FILES: [(&str, &str); 3] = [
    ("/etc/hostname", "hostname"),
    ("/etc/hosts", "hosts"),
    ("/etc/hosts", "etc-hosts"),
];
/// What `nerdctl run --add-host` has put in `/etc/hosts`.
const EXTRA_HOSTS: &str = "nerdctl/extraHosts";

pub struct Plan {
    /// Whether the program chooses the moment of its snapshot.
    pub program_asks: bool,
    pub store: Store,
    pub volumes: Vec<SurveyedVolume>,
    /// The host's part of the key, or why the container can have no snapshot.
    pub key: Result<Value>,
    /// CRIU is no part of the VM, so only a container that has a key gets it, as an export.
    pub criu: Option<(ExportId, Export)>,
}

fn kind_of(mount: &Mount, sandbox: Option<&str>) -> Option<Kind> {
    let source = mount.source().as_ref()?;
    (mount.typ().as_deref() == Some("bind")).then(|| {
        let is_own = OWN_FILES
            .iter()
            .any(|(path, name)| mount.destination() == *path && source.ends_with(name));
        if is_own || kubelet::is_termination_log(source) {
            Kind::FREE
        } else if kubelet::is_updated(source) {
            Kind::KUBELET
        } else if kubelet::empty_dir_of(source).is_some()
            || kubelet::pod_memory(source, sandbox).is_some()
        {
            Kind::SCRATCH
        } else {
            Kind::FIXED
        }
    })
}

/// What a container has that a snapshot could not carry to a replica.
fn obstacle(spec: &GuestSpec, files: &Files, paths: &Paths) -> Option<&'static str> {
    let (has_user_namespace, spec) = (spec.users.is_some(), spec.oci());
    let mut namespaces = spec
        .linux()
        .iter()
        .flat_map(|it| it.namespaces().iter().flatten());
    let capabilities = spec.process().as_ref()?.capabilities().as_ref();
    let bounding = capabilities.and_then(|all| all.bounding().as_ref());
    let has = |capability| bounding.is_some_and(|all| all.contains(&capability));
    let mut mounts = spec.mounts().iter().flatten();
    if paths.terminal {
        Some("it has a terminal")
    } else if namespaces.any(|it| it.typ() == LinuxNamespaceType::Pid && it.path().is_some()) {
        Some("it shares its PID namespace")
    } else if has_user_namespace {
        Some("it has a user namespace")
    } else if has(Capability::SysAdmin) || has(Capability::NetAdmin) {
        Some("with CAP_SYS_ADMIN or CAP_NET_ADMIN, it may have changed its namespaces")
    } else if mounts.any(|mount| has_option(mount, &["slave", "rslave"])) {
        Some("a volume follows the host's mounts")
    } else if files.has_mapped_mount() {
        Some("it has an id-mapped mount")
    } else {
        None
    }
}

fn key_of(spec: &GuestSpec, files: &Files, paths: &Paths, config: &Config) -> Result<Value> {
    let refused = |cause: &str| Error::Refused(cause.into());
    if config.snapshots().max_size.bytes() == 0 {
        return Err(refused("[snapshots] max_size is 0"));
    }
    if let Some(cause) = obstacle(spec, files, paths) {
        return Err(refused(cause));
    }
    let layers = files
        .rootfs
        .layers()
        .ok_or_else(|| refused("its root is not an overlay of layers"))?;
    let layers = layers.map(key::of_layer).collect::<Result<Vec<_>>>()?;
    let vm = config.plan(&spec.pool.tenant())?;
    Ok(json!({
        "pool": spec.pool,
        "vm": [json!(vm.max_memory()), json!(vm.sysctls)],
        "criu": key::identity(&criu_program()?)?,
        "image": [json!(spec.names().image), json!(layers)],
        "hosts": spec.annotation(EXTRA_HOSTS),
        "spec": key::of_spec(spec.oci())?,
        "streams": [paths.stdin.is_empty(), paths.discards_output()],
    }))
}

fn invalid<T>(annotation: &str, value: &str, wanted: &str) -> Result<T> {
    let value = String::from_iter(value.chars().take(40));
    let cause = format!("the annotation {annotation} is {value:?}, and must be {wanted}");
    Err(Error::Invalid(cause))
}

/// Outside Kubernetes a pod is one container, so any name but its own is a mistake.
fn is_named(spec: &GuestSpec, id: &str) -> Result<bool> {
    let (value, names) = (spec.annotation(SNAPSHOT_ANNOTATION), spec.names());
    let is_own = |name: &str| name.trim() == names.of_container(id);
    match value {
        None => Ok(false),
        Some(list) if spec.is_cri() => Ok(!spec.is_pause && list.split(',').any(is_own)),
        Some("false") => Ok(false),
        Some(name) if name == "true" || is_own(name) => Ok(true),
        Some(other) => invalid(
            SNAPSHOT_ANNOTATION,
            other,
            "\"true\", \"false\" or the container's name",
        ),
    }
}

impl Plan {
    /// `None` for a container that does not use snapshots.
    pub fn new(
        id: &str,
        spec: &GuestSpec,
        files: &Files,
        paths: &Paths,
        config: &Config,
    ) -> Result<Option<Self>> {
        let program_asks = match spec.annotation(SNAPSHOT_AT_ANNOTATION) {
            None | Some("idle") => false,
            Some("program") => true,
            Some(other) => {
                return invalid(SNAPSHOT_AT_ANNOTATION, other, "\"idle\" or \"program\"");
            }
        };
        if !is_named(spec, id)? {
            return Ok(None);
        }
        let mounts = (0..).zip(spec.oci().mounts().iter().flatten());
        let volumes = mounts.filter_map(|(index, mount)| {
            Some(SurveyedVolume {
                mount: index,
                path: mount.destination().display().to_string(),
                kind: kind_of(mount, spec.sandbox_id())?.into(),
                ..Default::default()
            })
        });
        let (settings, key) = (config.snapshots(), key_of(spec, files, paths, config));
        let criu = Export::new(criu_program()?, ExportKind::Layer);
        Ok(Some(Self {
            program_asks,
            store: Store {
                dir: settings.directory.clone(),
                max_size: settings.max_size,
            },
            volumes: volumes.collect(),
            criu: key.is_ok().then(|| (ExportId::next(), criu)),
            key,
        }))
    }
}
