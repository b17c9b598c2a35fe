//! Adapts a spec's namespaces. In the guest, each is new or is joined from a container of the pod.

use std::collections::HashMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use oci_spec::runtime::{Linux, LinuxNamespace, LinuxNamespaceType as Kind};
use squeezy_error::{Error, Result};

use super::unsupported;

/// The namespaces that a spec must list. Omitting one asks for the host's namespace.
const REQUIRED: [(Kind, &str); 5] = [
    (Kind::Network, "the host's network namespace (hostNetwork)"),
    (Kind::Pid, "the host's PID namespace (hostPID)"),
    (Kind::Ipc, "the host's IPC namespace (hostIPC)"),
    (Kind::Uts, "the host's UTS namespace"),
    (Kind::Mount, "the host's mount namespace"),
];

/// Maps each stand-in's pid to its container's guest pid, or to `None` if the container has exited.
pub type GuestPids = HashMap<u32, Option<u32>>;

/// Where a container's interfaces come from.
#[derive(Clone)]
pub enum Network {
    /// The stand-in's new namespace, as it is when the container starts.
    Own,
    /// The host's namespace at this path, as it is at Create.
    Host(PathBuf),
    /// Another container of the pod, whose stand-in has the namespace at this path.
    Shared(PathBuf),
}

impl Network {
    pub fn path(&self) -> Option<&Path> {
        match self {
            Self::Own => None,
            Self::Host(path) | Self::Shared(path) => Some(path),
        }
    }
}

fn pid_and_name(path: &Path) -> Option<(&str, &str)> {
    path.to_str()?.strip_prefix("/proc/")?.split_once("/ns/")
}

/// Whether this host process has its own root directory, as a container or a stand-in does.
fn is_contained(pid: &str) -> bool {
    let identity = |path: &str| fs::metadata(path).map(|dir| (dir.dev(), dir.ino())).ok();
    let root = format!("/proc/{pid}/root");
    fs::read_link(&root).is_ok() && identity(&root) != identity("/")
}

/// Whether this path names a namespace by a container's pid. Moving that namespace's interfaces
/// into the VM would cut the container off.
fn belongs_to_container(path: &Path) -> bool {
    pid_and_name(path).is_some_and(|(pid, _)| is_contained(pid))
}

/// Translates `/proc/PID/ns/NAME` for the guest, if PID is one of the pod's stand-ins.
fn in_guest(path: &Path, pids: &GuestPids) -> Option<Result<PathBuf>> {
    let (pid, name) = pid_and_name(path)?;
    Some(match pids.get(&pid.parse().ok()?)? {
        Some(pid) => Ok(format!("/proc/{pid}/ns/{name}").into()),
        None => Err(Error::Refused(format!(
            "the container whose {name} namespace is to be joined has exited"
        ))),
    })
}

/// Refuses a user namespace that the guest could not make as the host has it.
fn check_users(namespaces: &[LinuxNamespace], has_maps: bool) -> Result<()> {
    let find = |kind| namespaces.iter().find(|namespace| namespace.typ() == kind);
    let is_joined = |kind| find(kind).is_some_and(|namespace| namespace.path().is_some());
    if find(Kind::User).is_some() != has_maps {
        let cause = "a user namespace in linux.namespaces, linux.uidMappings and \
                     linux.gidMappings each need the others";
        return Err(Error::Invalid(cause.into()));
    }
    if is_joined(Kind::User) && !is_joined(Kind::Network) {
        let field = "linux.namespaces: joining a user namespace without its network namespace";
        return unsupported(field, "the VM makes the two together");
    }
    Ok(())
}

/// `has_maps` is whether the spec has the maps of a user namespace.
pub fn adapt(linux: &mut Linux, pids: &GuestPids, has_maps: bool) -> Result<Network> {
    let namespaces = linux.namespaces_mut().get_or_insert_default();
    for (kind, name) in REQUIRED {
        if !namespaces.iter().any(|namespace| namespace.typ() == kind) {
            let field = format!("linux.namespaces: {name}");
            return unsupported(&field, "a container in a VM cannot share it");
        }
    }

    // Clients omit the cgroup namespace on a host with cgroup v1, where runc shows a container only
    // its own cgroup anyway. Without the namespace, the guest would show every pod's cgroups.
    if !namespaces.iter().any(|ns| ns.typ() == Kind::Cgroup) {
        let mut own = LinuxNamespace::default();
        own.set_typ(Kind::Cgroup);
        namespaces.push(own);
    }

    let mut network = Network::Own;
    for namespace in namespaces.iter_mut() {
        let path = namespace.path().clone();
        namespace.set_path(None);
        let Some(path) = path.filter(|path| path != Path::new("")) else {
            continue;
        };
        let is_network = namespace.typ() == Kind::Network;
        match in_guest(&path, pids) {
            Some(in_guest) => {
                namespace.set_path(Some(in_guest?));
                if is_network {
                    network = Network::Shared(path);
                }
            }
            None if is_network && !belongs_to_container(&path) => network = Network::Host(path),
            // CRI makes a pod's user namespace beforehand. The guest makes one with the same maps.
            None if namespace.typ() == Kind::User && !belongs_to_container(&path) => {}
            None => {
                let field = format!("linux.namespaces: joining {path:?}");
                return unsupported(&field, "only its own pod's namespaces are in the VM");
            }
        }
    }
    check_users(namespaces, has_maps).map(|()| network)
}
