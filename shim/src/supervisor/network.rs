//! The host's side of the pods' networks. [`squeezy_network`] has the picture.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::net::TcpListener;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use serde::{Deserialize, Serialize};
use squeezy_network::{CatchAll, Channel, Interface, Namespace, Settings, Splice, Tag, Trunk};
use squeezy_protocol::agent::ConnectPodRequest;
use tokio_util::task::AbortOnDropHandle;

use super::forward;
use super::vm::Controls;
use crate::agent;
use crate::error::{Context, Error, Result};

const TAP: &str = "trunk";

/// In a namespace of its own, with no address. So the guest reaches only its pods' interfaces.
pub struct Network {
    trunk: Trunk,
    /// The longest unused comes first, so that no late frame reaches a tag's next pod.
    free_tags: Mutex<VecDeque<Tag>>,
}

fn open_tap() -> io::Result<OwnedFd> {
    #[repr(C)]
    struct Request([u8; libc::IFNAMSIZ], libc::c_int, [u8; 20]);

    let tap = File::options()
        .read(true)
        .write(true)
        .open("/dev/net/tun")?;
    let flags = libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_VNET_HDR;
    let mut request = Request(Default::default(), flags, Default::default());
    request.0[..TAP.len()].copy_from_slice(TAP.as_bytes());
    // SAFETY: `Request` is as large as the `struct ifreq` that the call reads and writes.
    let result = unsafe { libc::ioctl(tap.as_raw_fd(), libc::TUNSETIFF, &raw mut request) };
    nix::errno::Errno::result(result)?;
    Ok(tap.into())
}

/// Returns the VM's namespace, and the VMM's end of the trunk.
pub fn create() -> Result<(Namespace, OwnedFd)> {
    let namespace = Namespace::new().context("set up the VM's network")?;
    let tap = namespace.run(open_tap);
    Ok((namespace, tap.context("make a tap with /dev/net/tun")?))
}

impl Network {
    pub fn open(namespace: &Path) -> Result<Arc<Self>> {
        let trunk = Namespace::open(namespace).and_then(|opened| Trunk::new(opened, TAP));
        Ok(Arc::new(Self {
            trunk: trunk.context("set up the VM's network")?,
            free_tags: Mutex::new(Tag::all().collect()),
        }))
    }

    /// The channels of an earlier supervisor. Their tags are given out last, if at all, and so are
    /// those that the guest may still have.
    pub fn leftovers(&self, in_guest: &[Tag]) -> Result<Vec<Channel>> {
        let channels = self.trunk.channels().context("list the VM's channels")?;
        let is_left = |tag: &Tag| in_guest.contains(tag) || channels.iter().any(|c| c.tag == *tag);
        self.free_tags()
            .make_contiguous()
            .sort_by_cached_key(is_left);
        Ok(channels)
    }

    fn free_tags(&self) -> MutexGuard<'_, VecDeque<Tag>> {
        let tags = self.free_tags.lock();
        tags.unwrap_or_else(PoisonError::into_inner)
    }
}

/// What the next supervisor needs to take a pod's network over.
#[derive(Clone, Serialize, Deserialize)]
pub struct WiringRecord {
    pub path: PathBuf,
    /// The path may come to name another namespace.
    inode: u64,
    /// The tag of each interface's channel, and the interface's index.
    interfaces: Vec<(Tag, u32)>,
}

/// Dropping it blocks while the kernel deletes links.
struct Wiring {
    network: Arc<Network>,
    record: WiringRecord,
    splices: Vec<Splice>,
    _catch_all: CatchAll,
}

impl Wiring {
    /// With no interface yet.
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
            },
            splices: Vec::new(),
            _catch_all,
        };
        Ok((wiring, listener))
    }

    fn new(network: Arc<Network>, path: PathBuf) -> io::Result<(Self, Settings, TcpListener)> {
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
            let splice = Splice::new(&network.trunk, tag, &pod, interface)?;
            wiring.splices.push(splice);
        }
        Ok((wiring, settings, listener))
    }

    fn adopt(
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
        Ok((wiring, listener))
    }

    fn tags(&self) -> Vec<Tag> {
        self.record.interfaces.iter().map(|(tag, _)| *tag).collect()
    }
}

impl Drop for Wiring {
    fn drop(&mut self) {
        self.splices.clear();
        self.network.free_tags().extend(self.tags());
    }
}

pub struct PodNetwork {
    wiring: Wiring,
    _forwarder: AbortOnDropHandle<()>,
}

impl PodNetwork {
    fn new(vm: &Controls, pod: u64, wiring: Wiring, listener: TcpListener) -> io::Result<Self> {
        let _forwarder = forward::start(listener, vm.port.clone(), pod)?;
        Ok(Self { wiring, _forwarder })
    }

    /// Gives the pod the interfaces of the host's namespace at `path`. `note` gets their tags
    /// before the guest does.
    pub async fn connect(
        vm: &Controls,
        pod: u64,
        path: PathBuf,
        container: Option<u64>,
        note: impl FnOnce(Vec<Tag>) -> Result<()>,
    ) -> Result<Self> {
        let doing = format!("linux.namespaces: join the network at {path:?}");
        let network = vm.network.clone();
        let wired = tokio::task::spawn_blocking(move || Wiring::new(network, path)).await;
        let wired = wired.context(&doing)?;
        let (wiring, settings, listener) =
            wired.map_err(|error| Error::Invalid(format!("{doing}: {error}")))?;
        note(wiring.tags())?;

        let request = ConnectPodRequest {
            pod,
            container: container.unwrap_or_default(),
            network: serde_json::to_vec(&(settings, wiring.tags())).context(&doing)?,
            ..Default::default()
        };
        let connected = agent::call(vm.agent.connect_pod(agent::context(), &request)).await;
        connected.context(&doing)?;
        Self::new(vm, pod, wiring, listener).context(&doing)
    }

    /// Takes the pod's channels out of `channels`. Its traffic has never stopped.
    pub fn adopt(
        vm: &Controls,
        pod: u64,
        record: WiringRecord,
        channels: &mut Vec<Channel>,
    ) -> Result<Self> {
        let adopted = Wiring::adopt(vm.network.clone(), record, channels);
        let adopted = adopted.and_then(|(wiring, listener)| Self::new(vm, pod, wiring, listener));
        adopted.context(format_args!("take over the network of pod {pod}"))
    }

    pub fn record(&self) -> &WiringRecord {
        &self.wiring.record
    }

    /// The guest must be done with the pod.
    pub async fn disconnect(self) {
        let _ = tokio::task::spawn_blocking(|| drop(self.wiring)).await;
    }
}
