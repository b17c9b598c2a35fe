//! The host's side of the pods' networks. [`squeezy_network`] has the picture.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use squeezy_network::{CatchAll, Interface, Namespace, Settings, Splice, Tag, Trunk};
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

impl Network {
    /// Also returns the VMM's end of the trunk.
    pub fn new() -> Result<(Arc<Self>, OwnedFd)> {
        let doing = "set up the VM's network";
        let namespace = Namespace::new().context(doing)?;
        let tap = namespace.run(open_tap);
        let tap = tap.context("make a tap with /dev/net/tun")?;
        let network = Self {
            trunk: Trunk::new(namespace, TAP).context(doing)?,
            free_tags: Mutex::new(Tag::all().collect()),
        };
        Ok((Arc::new(network), tap))
    }

    fn free_tags(&self) -> MutexGuard<'_, VecDeque<Tag>> {
        let tags = self.free_tags.lock();
        tags.unwrap_or_else(PoisonError::into_inner)
    }
}

/// Dropping it blocks while the kernel deletes links.
struct Wiring {
    network: Arc<Network>,
    tags: Vec<Tag>,
    splices: Vec<Splice>,
    _catch_all: CatchAll,
}

impl Wiring {
    fn new(
        network: Arc<Network>,
        path: &Path,
    ) -> io::Result<(Self, Settings, std::net::TcpListener)> {
        let pod = Namespace::open(path)?;
        if pod.is_current()? {
            let cause = "it is the host's (hostNetwork), which a container in a VM cannot share";
            return Err(io::Error::other(cause));
        }
        let settings = Settings::read(&pod)?;
        if settings.interfaces.iter().any(Interface::is_a_splice) {
            return Err(io::Error::other("another pod's VM has its interfaces"));
        }

        let (_catch_all, listener) = CatchAll::listen(&pod)?;
        let mut wiring = Self {
            network: network.clone(),
            tags: Vec::new(),
            splices: Vec::new(),
            _catch_all,
        };
        for interface in &settings.interfaces {
            let tag = network.free_tags().pop_front();
            let tag = tag.ok_or_else(|| io::Error::other("the VM has too many interfaces"))?;
            wiring.tags.push(tag);
            let splice = Splice::new(&network.trunk, tag, &pod, interface)?;
            wiring.splices.push(splice);
        }
        Ok((wiring, settings, listener))
    }
}

impl Drop for Wiring {
    fn drop(&mut self) {
        self.splices.clear();
        self.network.free_tags().extend(&self.tags);
    }
}

pub struct PodNetwork {
    wiring: Wiring,
    _forwarder: AbortOnDropHandle<()>,
}

impl PodNetwork {
    /// Gives the pod the interfaces of the host's namespace at `path`.
    pub async fn connect(
        vm: &Arc<Controls>,
        pod: u64,
        path: PathBuf,
        container: Option<u64>,
    ) -> Result<Self> {
        let doing = format!("linux.namespaces: join the network at {path:?}");
        let network = vm.network.clone();
        let wired = tokio::task::spawn_blocking(move || Wiring::new(network, &path)).await;
        let wired = wired.context(&doing)?;
        let (wiring, settings, listener) =
            wired.map_err(|error| Error::Invalid(format!("{doing}: {error}")))?;

        let request = ConnectPodRequest {
            pod,
            container: container.unwrap_or_default(),
            network: serde_json::to_vec(&(settings, &wiring.tags)).context(&doing)?,
            ..Default::default()
        };
        let connected = agent::call(vm.agent.connect_pod(agent::context(), &request)).await;
        connected.context(&doing)?;
        let forwarder = forward::start(listener, vm.port.clone(), pod).context(&doing)?;
        Ok(Self {
            wiring,
            _forwarder: forwarder,
        })
    }

    /// The guest must be done with the pod.
    pub async fn disconnect(self) {
        let _ = tokio::task::spawn_blocking(|| drop(self.wiring)).await;
    }
}
