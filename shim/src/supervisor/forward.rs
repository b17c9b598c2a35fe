//! Port-forward. containerd dials localhost in the pod's namespace on the host, and this relays
//! the connection to the same port on the pod's loopback in the guest.

use std::io;
use std::time::Duration;

use squeezy_protocol::guest::Channel;
use squeezy_protocol::mux;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio_util::task::AbortOnDropHandle;

use crate::agent;

/// For all pods together. The rest of the port's streams are kept for stdio.
static CONNECTIONS: Semaphore = Semaphore::const_new(1024);
const CONNECTIONS_PER_POD: usize = 256;

/// Dropping the handle ends every connection.
pub fn start(
    listener: std::net::TcpListener,
    port: mux::Opener,
    pod: u64,
) -> io::Result<AbortOnDropHandle<()>> {
    listener.set_nonblocking(true)?;
    let accepting = accept(TcpListener::from_std(listener)?, port, pod);
    Ok(AbortOnDropHandle::new(tokio::spawn(accepting)))
}

async fn accept(listener: TcpListener, port: mux::Opener, pod: u64) {
    let mut relays = JoinSet::new();
    loop {
        tokio::select! {
            Some(_) = relays.join_next() => {}
            accepted = listener.accept(), if relays.len() < CONNECTIONS_PER_POD => match accepted {
                Ok((client, _)) => drop(relays.spawn(relay(client, port.clone(), pod))),
                Err(error) => {
                    log::warn!("accept a port-forward: {error}");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            },
        }
    }
}

async fn relay(mut client: TcpStream, guest: mux::Opener, pod: u64) -> io::Result<()> {
    let _permit = CONNECTIONS.acquire().await;
    let mut server = guest.open().await?;
    let port = client.local_addr()?.port();
    let channel = Channel::Forward { pod, port };
    let opened = agent::in_time(channel.open(&mut server)).await;
    if !matches!(opened, Ok(Ok(()))) {
        // It is too late to refuse. A reset is the nearest thing.
        let linger = rustix::net::sockopt::set_socket_linger(&client, Some(Duration::ZERO));
        return Ok(linger?);
    }
    client.set_nodelay(true)?;
    let copied = tokio::io::copy_bidirectional(&mut client, &mut server);
    copied.await.map(drop)
}
