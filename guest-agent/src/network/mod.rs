//! The guest's side of a pod's network. [`squeezy_network`] has the picture.

pub mod dials;
pub mod resolver;

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use squeezy_error::{Context, Result, blocking};
use squeezy_network::{Channel, Namespace, Settings, Tag, Trunk};
use tokio::net::{TcpSocket, TcpStream};

use self::resolver::Resolver;
use crate::sys::sysctls;

const TRUNK: &str = "eth0";
const DIAL_TIMEOUT: Duration = Duration::from_secs(30);

/// A pod's namespace and its channels. Dropping it blocks while the kernel deletes links.
pub struct PodNetwork {
    namespace: Arc<Namespace>,
    /// Present if Docker's resolver listens in the pod's namespace on the host.
    pub resolver: Option<Arc<Resolver>>,
    _channels: Vec<Channel>,
}

/// The trunk, which is set up on first use.
fn trunk() -> Result<&'static Trunk> {
    static ONLY: OnceLock<io::Result<Trunk>> = OnceLock::new();
    let trunk = ONLY.get_or_init(|| Trunk::new(Namespace::current()?, TRUNK));
    trunk.as_ref().context("set up the trunk")
}

/// Makes a new namespace ready for a workload, with only its loopback.
pub fn set_up(namespace: Namespace) -> Result<Namespace> {
    let tuned = namespace.run(sysctls::tune_network);
    (tuned.and_then(|()| namespace.bring_loopback_up())).context("set up a network namespace")?;
    Ok(namespace)
}

pub fn new_namespace() -> Result<Namespace> {
    set_up(Namespace::new().context("set up a network namespace")?)
}

impl PodNetwork {
    /// Sets up the interfaces that `json` describes, in `namespace` or else in a new namespace.
    pub async fn new(json: &[u8], namespace: Option<Namespace>) -> Result<Self> {
        let (settings, tags): (Settings, Vec<Tag>) =
            serde_json::from_slice(json).context("read the network's settings")?;
        blocking(move || {
            let namespace = namespace.map_or_else(new_namespace, Ok)?;
            let channels = settings.apply(trunk()?, &tags, &namespace);
            let resolver = settings.has_resolver.then(|| Resolver::new(&namespace));
            let resolver = resolver.transpose().context("listen for DNS queries")?;
            Ok(Self {
                resolver: resolver.map(Arc::new),
                _channels: channels.context("set up the pod's network")?,
                namespace: Arc::new(namespace),
            })
        })
        .await
    }

    pub fn namespace(&self) -> Arc<Namespace> {
        self.namespace.clone()
    }

    /// Connects to the pod's loopback, as containerd would: by IPv4, or else by IPv6.
    pub fn dial(&self, port: u16) -> impl Future<Output = Result<TcpStream>> + use<> {
        let namespace = self.namespace.clone();
        async move {
            let dial = |ip: IpAddr| connect(namespace.clone(), (ip, port).into());
            let stream = match dial(Ipv4Addr::LOCALHOST.into()).await {
                Err(_) => dial(Ipv6Addr::LOCALHOST.into()).await,
                stream => stream,
            };
            stream.context(format_args!("dial port {port}"))
        }
    }
}

/// Only creating the socket takes a thread, so a server that does not accept ties up no thread.
async fn connect(namespace: Arc<Namespace>, address: SocketAddr) -> io::Result<TcpStream> {
    let new = match address {
        SocketAddr::V4(_) => TcpSocket::new_v4,
        SocketAddr::V6(_) => TcpSocket::new_v6,
    };
    let socket = tokio::task::spawn_blocking(move || namespace.run(new)).await??;
    let stream = tokio::time::timeout(DIAL_TIMEOUT, socket.connect(address)).await??;
    stream.set_nodelay(true).map(|()| stream)
}
