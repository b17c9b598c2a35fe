//! The port to the host: each stream on it carries one [`Channel`].

use std::fs;
use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::StreamExt;
use futures::channel::mpsc::{UnboundedSender, unbounded};
use protobuf::Message;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use squeezy_protocol::guest::{Accepted, Channel, PORT_NAME, Stdio};
use squeezy_protocol::{agent, frame, mux};
use tokio::io::AsyncReadExt;
use tokio::signal::unix::{SignalKind, signal};
use ttrpc::asynchronous::{Server, transport::Listener};

use crate::device::Device;
use crate::error::{Context, Error, Result};
use crate::registry::Registry;
use crate::service::Service;
use crate::{reaper, stdio};

const PORT_TIMEOUT: Duration = Duration::from_secs(30);

pub async fn serve() -> Result<()> {
    let sigchld = signal(SignalKind::child()).context("watch for exits")?;
    tokio::spawn(reaper::run(sigchld));

    let registry = Arc::new(Registry::default());
    let (rpc, rpc_streams) = unbounded();
    let mut server = Server::new()
        .add_listener(Listener::new(rpc_streams.map(Ok)))
        .register_service(agent::create_agent(Arc::new(Service(registry.clone()))));
    server.start().await.context("serve RPCs")?;

    let port = open_port().await.context("open the port to the host")?;
    let served = mux::accept(port, |stream| {
        tokio::spawn(dispatch(stream, registry.clone(), rpc.clone()));
    });
    served.await.context("talk to the host")
}

fn find_port() -> Option<PathBuf> {
    let mut ports = fs::read_dir("/sys/class/virtio-ports").ok()?.flatten();
    let is_ours = |port: &fs::DirEntry| {
        fs::read_to_string(port.path().join("name")).is_ok_and(|name| name.trim() == PORT_NAME)
    };
    Some(Path::new("/dev").join(ports.find(is_ours)?.file_name()))
}

/// The driver learns of the port, of its name and of the host's end some time after it probes.
async fn eventually<T>(mut ready: impl FnMut() -> Option<T>) -> io::Result<T> {
    let deadline = Instant::now() + PORT_TIMEOUT;
    loop {
        match ready() {
            Some(value) => return Ok(value),
            None if Instant::now() > deadline => return Err(io::ErrorKind::TimedOut.into()),
            None => tokio::time::sleep(Duration::from_millis(2)).await,
        }
    }
}

async fn open_port() -> io::Result<Device> {
    let path = eventually(find_port).await?;
    let port = fs::File::options().read(true).write(true).open(path)?;
    let host_is_there = || {
        let mut fds = [PollFd::new(&port, PollFlags::IN)];
        poll(&mut fds, Some(&Timespec::default())).ok()?;
        (!fds[0].revents().contains(PollFlags::HUP)).then_some(())
    };
    eventually(host_is_there).await?;
    Device::new(port.into())
}

async fn dispatch(
    mut stream: mux::Stream,
    registry: Arc<Registry>,
    rpc: UnboundedSender<mux::Stream>,
) -> io::Result<()> {
    match frame::receive(&mut stream).await? {
        Channel::Rpc => {
            answer(&mut stream, Ok(())).await?;
            rpc.unbounded_send(stream).map_err(io::Error::other)
        }
        Channel::Stdio {
            container,
            exec,
            which,
        } => match take_end(&registry, container, exec, which) {
            Ok(end) => {
                answer(&mut stream, Ok(())).await?;
                stdio::copy(which, end, stream).await
            }
            Err(error) => answer(&mut stream, Err(error)).await,
        },
        Channel::Forward { pod, port } => match dial(&registry, pod, port).await {
            Ok(mut server) => {
                answer(&mut stream, Ok(())).await?;
                let copied = tokio::io::copy_bidirectional(&mut stream, &mut server);
                copied.await.map(drop)
            }
            Err(error) => answer(&mut stream, Err(error)).await,
        },
        Channel::Mirror { pod, number, len } => {
            answer(&mut stream, Ok(())).await?;
            let mut bytes = vec![0; len];
            stream.read_exact(&mut bytes).await?;
            let tree = agent::Tree::parse_from_bytes(&bytes)?;
            let applied = async { registry.pod(pod)?.mirror(number, tree).await };
            answer(&mut stream, applied.await).await
        }
    }
}

async fn answer(stream: &mut mux::Stream, result: Result<()>) -> io::Result<()> {
    let accepted: Accepted = result.map_err(|error| error.to_string());
    frame::send(stream, &accepted).await
}

async fn dial(registry: &Registry, pod: u64, port: u16) -> Result<tokio::net::TcpStream> {
    let pod = registry.pod(pod)?;
    pod.with_network(|network| network.dial(port))?.await
}

fn take_end(registry: &Registry, container: u64, exec: u64, which: Stdio) -> Result<OwnedFd> {
    let process = registry.container(container)?.process(exec)?;
    let end = process.ends().take(which);
    end.ok_or_else(|| Error::NotFound(format!("no stream {which:?} to attach to")))
}
