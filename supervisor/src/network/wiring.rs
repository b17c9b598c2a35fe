//! Joins the interfaces in a pod's namespace on the host to channels on the VM's trunk.

use std::io;
use std::net::TcpListener;
use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use squeezy_network::{CatchAll, Channel, Interface, Namespace, Settings, Splice, Tag};

use super::trunk::Network;

/// What the next supervisor needs to take a pod's network over.
#[derive(Clone, Serialize, Deserialize)]
pub struct WiringRecord {
    pub path: PathBuf,
    /// The namespace's inode, since the path may come to name another.
    inode: u64,
    /// The tag of each interface's channel, and the interface's index.
    interfaces: Vec<(Tag, u32)>,
    /// Whether Docker's resolver listens there.
    #[serde(default)]
    has_resolver: bool,
}

/// The links and programs in place for one pod. Dropping it blocks while the kernel deletes them.
pub struct Wiring {
    network: Arc<Network>,
    pub record: WiringRecord,
    /// The namespace, if it has a resolver to be asked.
    pub resolver: Option<Arc<Namespace>>,
    splices: Vec<Splice>,
    _catch_all: CatchAll,
}

impl Wiring {
    /// A wiring with no interface yet.
    fn empty(
        network: Arc<Network>,
        pod: &Namespace,
        path: PathBuf,
    ) -> io::Result<(Self, TcpListener)> {
        let (_catch_all, listener) = CatchAll::listen(pod)?;
        let (inode, interfaces) = (pod.inode()?, Vec::new());
        let wiring = Self {
            network,
            record: WiringRecord {
                path,
                inode,
                interfaces,
                has_resolver: false,
            },
            resolver: None,
            splices: Vec::new(),
            _catch_all,
        };
        Ok((wiring, listener))
    }

    /// Wires up the namespace at `path`. The listener gets what is dialled on its loopback.
    pub fn new(network: Arc<Network>, path: PathBuf) -> io::Result<(Self, Settings, TcpListener)> {
        let pod = Namespace::open(&path)?;
        if pod.is_current()? {
            let cause = "it is the host's (hostNetwork), which a container in a VM cannot share";
            return Err(io::Error::other(cause));
        }
        let settings = Settings::read(&pod)?;
        if settings.interfaces.iter().any(Interface::is_a_splice) {
            return Err(io::Error::other("another pod's VM has its interfaces"));
        }

        let (mut wiring, listener) = Self::empty(network.clone(), &pod, path)?;
        for interface in &settings.interfaces {
            let tag = network.free_tags().pop_front();
            let tag = tag.ok_or_else(|| io::Error::other("the VM has too many interfaces"))?;
            wiring.record.interfaces.push((tag, interface.index));
            let splice = Splice::new(&network.trunk, tag, &pod, interface, settings.has_resolver)?;
            wiring.splices.push(splice);
        }
        wiring.set_resolver(pod, settings.has_resolver);
        Ok((wiring, settings, listener))
    }

    /// Takes over what an earlier supervisor wired up, and takes its channels out of `channels`.
    pub fn adopt(
        network: Arc<Network>,
        record: WiringRecord,
        channels: &mut Vec<Channel>,
    ) -> io::Result<(Self, TcpListener)> {
        let pod = Namespace::open(&record.path)?;
        if pod.inode()? != record.inode {
            return Err(io::Error::other("its namespace has gone"));
        }
        let (mut wiring, listener) = Self::empty(network.clone(), &pod, record.path)?;
        for (tag, index) in record.interfaces {
            network.free_tags().retain(|free| *free != tag);
            wiring.record.interfaces.push((tag, index));
            for channel in channels.extract_if(.., |channel| channel.tag == tag) {
                wiring.splices.push(Splice::adopt(channel, &pod, index)?);
            }
        }
        wiring.set_resolver(pod, record.has_resolver);
        Ok((wiring, listener))
    }

    fn set_resolver(&mut self, pod: Namespace, has_resolver: bool) {
        self.record.has_resolver = has_resolver;
        self.resolver = has_resolver.then(|| Arc::new(pod));
    }

    pub fn tags(&self) -> Vec<Tag> {
        self.record.interfaces.iter().map(|(tag, _)| *tag).collect()
    }
}

impl Drop for Wiring {
    fn drop(&mut self) {
        self.splices.clear();
        self.network.free_tags().extend(self.tags());
    }
}
