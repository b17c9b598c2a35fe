//! What a container's namespaces need before its first process enters them.

use std::collections::HashMap;
use std::sync::Arc;

use oci_spec::runtime::{Linux, LinuxNamespaceType as Kind};
use squeezy_error::{Context, Error, Result, blocking};
use squeezy_network::Namespace;
use squeezy_util::sysctl::{self, Scope};

use super::Pod;
use crate::network::{self, PodNetwork};
use crate::sys::sysctls::{self, file};

/// Sets up the namespaces and sysctls, and edits the spec to match. Returns the network namespace,
/// which must be held open until the process is in it.
pub async fn prepare(
    linux: &mut Linux,
    pod: &Pod,
    in_pods_network: bool,
) -> Result<Arc<Namespace>> {
    let asked = linux.sysctl().iter().flatten();
    let asked = asked.map(|(name, value)| (sysctl::with_dots(name), value.clone()));
    let (for_network, mut others): (HashMap<_, _>, _) =
        asked.partition(|(name, _)| sysctl::scope(name) == Scope::Network);
    if let Some(name) = others.keys().find(|name| !sysctl::path(name).exists()) {
        let cause = format!("linux.sysctl: there is no {name:?}");
        return Err(Error::Invalid(cause));
    }

    let mut network = None;
    for namespace in linux.namespaces_mut().iter_mut().flatten() {
        match (namespace.typ(), namespace.path()) {
            (Kind::Network, path) => {
                let opened = match path {
                    Some(path) => Arc::new(Namespace::open(path).context("join a network")?),
                    None if in_pods_network => pod.with_network(PodNetwork::namespace)?,
                    None => Arc::new(blocking(network::new_namespace).await?),
                };
                namespace.set_path(Some(network::path_of(network.insert(opened))));
            }
            (Kind::Ipc, None) => {
                for (name, value) in sysctls::configured_for(Scope::Ipc) {
                    others.entry(name).or_insert(value);
                }
            }
            _ => {}
        }
    }
    linux.set_sysctl(Some(others).filter(|others| !others.is_empty()));

    let network = network.ok_or_else(|| Error::Invalid("the spec has no network".into()))?;
    if !for_network.is_empty() {
        // Write these here, because libcontainer would not say which sysctl has failed.
        let network = network.clone();
        let write = move || network.run(|| file::write_all(&for_network, file::write));
        blocking(move || write().context("linux.sysctl")).await?;
    }
    Ok(network)
}
