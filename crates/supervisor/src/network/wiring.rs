//! Joins the interfaces in a pod's namespace on the host to channels on the VM's trunk.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use squeezy_network::{CatchAll, Channel, Interface, Namespace, Netlink, Settings, Splice, Tag};
use tokio::net::TcpListener;

use super::trunk::Network;

/// What the next supervisor needs to take a pod's network over.
#[derive(Clone, Serialize, Deserialize)]
pub struct WiringRecord {
    pub path: PathBuf,
    /// The namespace's inode, since the path may later name another namespace.
    inode: u64,
    /// The tag of each interface's channel, and the interface's index.
    interfaces: Vec<(Tag, u32)>,
    /// Whether Docker's resolver listens in the namespace.
    has_resolver: bool,
}

/// One pod's links and BPF programs on the host. Dropping it blocks while the kernel deletes them.
pub struct Wiring {
    network: Arc<Network>,
    pub record: WiringRecord,
    /// The pod's namespace, if Docker's resolver listens in it.
    pub resolver: Option<Arc<Namespace>>,
    splices: Vec<Splice>,
    _catch_all: CatchAll,
}

/// The handles that a new supervisor opens to adopt a pod's network. Dropping them deletes nothing.
pub struct Reopened {
    record: WiringRecord,
    pod: Namespace,
    catch_all: (CatchAll, TcpListener),
    /// One for each interface.
    netlinks: Vec<Netlink>,
}

fn listen(pod: &Namespace) -> io::Result<(CatchAll, TcpListener)> {
    let (catch_all, listener) = CatchAll::listen(pod)?;
    listener.set_nonblocking(true)?;
    Ok((catch_all, TcpListener::from_std(listener)?))
}

impl WiringRecord {
    pub fn reopen(self) -> io::Result<Reopened> {
        let pod = Namespace::open(&self.path)?;
        if pod.inode()? != self.inode {
            let cause = "its namespace has gone";
            return Err(io::Error::new(io::ErrorKind::NotFound, cause));
        }
        let netlinks = self.interfaces.iter().map(|_| pod.netlink());
        Ok(Reopened {
            netlinks: netlinks.collect::<io::Result<_>>()?,
            catch_all: listen(&pod)?,
            record: self,
            pod,
        })
    }
}

impl Wiring {
    /// A wiring with no interface yet.
    fn empty(network: Arc<Network>, path: PathBuf, inode: u64, _catch_all: CatchAll) -> Self {
        Self {
            network,
            record: WiringRecord {
                path,
                inode,
                interfaces: Vec::new(),
                has_resolver: false,
            },
            resolver: None,
            splices: Vec::new(),
            _catch_all,
        }
    }

    /// Wires up the namespace at `path`. The listener gets the connections to its loopback.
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

        let (catch_all, listener) = listen(&pod)?;
        let mut wiring = Self::empty(network.clone(), path, pod.inode()?, catch_all);
        for interface in &settings.interfaces {
            let tag = network.free_tags.lock().pop_front();
            let tag = tag.ok_or_else(|| io::Error::other("the VM has too many interfaces"))?;
            wiring.record.interfaces.push((tag, interface.index));
            let splice = Splice::new(&network.trunk, tag, &pod, interface, settings.has_resolver)?;
            wiring.splices.push(splice);
        }
        wiring.set_resolver(pod, settings.has_resolver);
        Ok((wiring, settings, listener))
    }

    /// Takes over an earlier supervisor's wiring, and removes the pod's channels from `channels`.
    pub fn adopt(
        network: Arc<Network>,
        reopened: Reopened,
        channels: &mut Vec<Channel>,
    ) -> (Self, TcpListener) {
        let (record, (catch_all, listener)) = (reopened.record, reopened.catch_all);
        let mut wiring = Self::empty(network.clone(), record.path, record.inode, catch_all);
        for ((tag, index), netlink) in record.interfaces.into_iter().zip(reopened.netlinks) {
            network.free_tags.lock().retain(|free| *free != tag);
            wiring.record.interfaces.push((tag, index));
            if let Some(channel) = channels.extract_if(.., |channel| channel.tag == tag).next() {
                wiring.splices.push(Splice::adopt(channel, netlink, index));
            }
        }
        wiring.set_resolver(reopened.pod, record.has_resolver);
        (wiring, listener)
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
        self.network.free_tags.lock().extend(self.tags());
    }
}
