//! What a container's namespaces need before its first process enters them.

use std::collections::HashMap;
use std::sync::Arc;

use oci_spec::runtime::{Linux, LinuxNamespace, LinuxNamespaceType as Kind};
use squeezy_error::{Context, Error, Result, blocking};
use squeezy_network::Namespace;
use squeezy_protocol::agent::CreateRequest;
use squeezy_util::sysctl::{self, Scope};

use super::Pod;
use crate::network::{self, PodNetwork};
use crate::sys::path_of;
use crate::sys::sysctls::{self, file};
use crate::sys::users::Users;

/// A container's new namespaces, which must be held open until its first process is in them.
pub struct Held {
    pub network: Arc<Namespace>,
    _users: Option<Users>,
}

/// Sets up the namespaces and sysctls, and edits the spec to match.
pub async fn prepare(linux: &mut Linux, pod: &Pod, request: &CreateRequest) -> Result<Held> {
    let asked = linux.sysctl().iter().flatten();
    let asked = asked.map(|(name, value)| (sysctl::with_dots(name), value.clone()));
    let (for_network, mut others): (HashMap<_, _>, _) =
        asked.partition(|(name, _)| sysctl::scope(name) == Scope::Network);
    if let Some(name) = others.keys().find(|name| !sysctl::path(name).exists()) {
        let cause = format!("linux.sysctl: there is no {name:?}");
        return Err(Error::Invalid(cause));
    }

    let namespaces = linux.namespaces_mut().get_or_insert_default();
    let is_new = |it: &&mut LinuxNamespace| it.typ() == Kind::User && it.path().is_none();
    let (mut users, mut owned_network, mut network) = (None, None, None);
    if let Some(namespace) = namespaces.iter_mut().find(is_new) {
        let maps = request.users.get_or_default().clone();
        let made = blocking(move || {
            let (users, network) = Users::with_network(&maps)?;
            Ok((users, network::set_up(network)?))
        });
        let made = made.await?;
        namespace.set_path(Some(path_of(&users.insert(made.0).namespace)));
        owned_network = Some(made.1);
    }
    for namespace in namespaces.iter_mut() {
        match (namespace.typ(), namespace.path()) {
            (Kind::Network, path) => {
                let opened = match (path, owned_network.take()) {
                    (Some(path), _) => Arc::new(Namespace::open(path).context("join a network")?),
                    (None, Some(owned)) => Arc::new(owned),
                    _ if request.pod_network => pod.with_network(PodNetwork::namespace)?,
                    _ => Arc::new(blocking(network::new_namespace).await?),
                };
                // For a container in a user namespace, the helper has joined it beforehand.
                let path = path_of(network.insert(opened));
                let own = request.users.is_some().then(|| "/proc/self/ns/net".into());
                namespace.set_path(own.or(Some(path)));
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
    Ok(Held {
        network,
        _users: users,
    })
}
