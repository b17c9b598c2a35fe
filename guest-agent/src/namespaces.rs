//! What a container's new namespaces need before its first process enters them.

use std::sync::Arc;

use oci_spec::runtime::{Linux, LinuxNamespaceType as Kind};
use squeezy_network::Namespace;

use crate::error::{Result, blocking};
use crate::network::{self, PodNetwork};
use crate::pod::Pod;
use crate::sysctls;

/// Changes the spec to suit. The result must be held until the process is in its namespaces.
pub async fn prepare(
    linux: &mut Linux,
    pod: &Pod,
    in_pods_network: bool,
) -> Result<Option<Arc<Namespace>>> {
    let (mut held, mut sysctls) = (None, linux.sysctl().clone().unwrap_or_default());
    let namespaces = linux.namespaces_mut().iter_mut().flatten();
    for namespace in namespaces.filter(|namespace| namespace.path().is_none()) {
        match namespace.typ() {
            Kind::Network => {
                let network = match in_pods_network {
                    true => pod.with_network(PodNetwork::namespace)?,
                    false => Arc::new(blocking(network::new_namespace).await?),
                };
                namespace.set_path(Some(network::path_of(held.insert(network))));
            }
            Kind::Ipc => {
                for (name, value) in sysctls::for_new_ipc() {
                    sysctls.entry(name).or_insert(value);
                }
            }
            _ => {}
        }
    }
    linux.set_sysctl(Some(sysctls).filter(|sysctls| !sysctls.is_empty()));
    Ok(held)
}
