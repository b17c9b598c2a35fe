//! A container's namespaces are the guest's: new ones, or its pod's.

use std::path::Path;

use oci_spec::runtime::{Linux, LinuxNamespaceType as Kind};

use super::unsupported;
use crate::error::{Error, Result};

/// Leaving one of these out of a spec asks for the host's.
const REQUIRED: [(Kind, &str); 5] = [
    (Kind::Network, "the host's network namespace (hostNetwork)"),
    (Kind::Pid, "the host's PID namespace (hostPID)"),
    (Kind::Ipc, "the host's IPC namespace (hostIPC)"),
    (Kind::Uts, "the host's UTS namespace"),
    (Kind::Mount, "the host's mount namespace"),
];

pub fn adapt(linux: &mut Linux, pause_pid: Option<u32>) -> Result<()> {
    let namespaces = linux.namespaces_mut().get_or_insert_default();
    for (kind, name) in REQUIRED {
        if !namespaces.iter().any(|namespace| namespace.typ() == kind) {
            let field = format!("linux.namespaces: {name}");
            return unsupported(&field, "a container in a VM cannot share it");
        }
    }

    // CRI names the pod's namespaces by the pid that we gave for its pause container.
    let pods = format!("/proc/{}/ns", std::process::id());
    for namespace in namespaces {
        if namespace.typ() == Kind::User {
            return unsupported(
                "linux.namespaces: user",
                "files cannot be id-mapped in the VM",
            );
        }
        let path = namespace
            .path()
            .as_deref()
            .filter(|path| *path != Path::new(""));
        let path = match path.map(|path| (path, path.strip_prefix(&pods))) {
            None => None,
            Some((_, Ok(name))) => {
                let gone = || Error::Refused("the pod's pause container is not running".into());
                Some(Path::new(&format!("/proc/{}/ns", pause_pid.ok_or_else(gone)?)).join(name))
            }
            Some((path, Err(_))) => {
                let field = format!("linux.namespaces: joining {path:?}");
                return unsupported(&field, "only its own pod's namespaces are in the VM");
            }
        };
        namespace.set_path(path);
    }
    Ok(())
}
