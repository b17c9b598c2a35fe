//! Port-forward. containerd dials localhost in the pod's namespace on the host, and this relays
//! the connection to the same port on the pod's loopback in the guest.

use std::io;
use std::time::Duration;

use slog::{Logger, warn};
use squeezy_host::agent;
use squeezy_logging::log_stream_failure;
use squeezy_protocol::guest::StreamKind;
use squeezy_protocol::mux;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio_util::task::AbortOnDropHandle;

/// The limit on connections, for all pods together. The port's other streams are kept for stdio.
static CONNECTIONS: Semaphore = Semaphore::const_new(1024);
const CONNECTIONS_PER_POD: usize = 256;

/// Starts to relay what the listener accepts. Dropping the handle ends every connection.
pub fn start(
    listener: std::net::TcpListener,
    port: mux::Opener,
    pod: u64,
    log: Logger,
) -> io::Result<AbortOnDropHandle<()>> {
    listener.set_nonblocking(true)?;
    let accepting = accept(TcpListener::from_std(listener)?, port, pod, log);
    Ok(AbortOnDropHandle::new(tokio::spawn(accepting)))
}

async fn accept(listener: TcpListener, port: mux::Opener, pod: u64, log: Logger) {
    let mut relays = JoinSet::new();
    loop {
        tokio::select! {
            Some(relayed) = relays.join_next() => {
                let relayed = relayed.unwrap_or_else(|error| Err(io::Error::other(error)));
                log_stream_failure(&log, "forward a port", relayed);
            }
            accepted = listener.accept(), if relays.len() < CONNECTIONS_PER_POD => match accepted {
                Ok((client, _)) => drop(relays.spawn(relay(client, port.clone(), pod))),
                Err(error) => {
                    warn!(log, "accept a port-forward: {}", error);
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
    let kind = StreamKind::Forward { pod, port };
    let opened = agent::in_time(kind.open(&mut server)).await;
    if let Err(error) = opened.unwrap_or_else(|late| Err(io::Error::other(late))) {
        // It is too late to refuse. A reset is the nearest thing.
        rustix::net::sockopt::set_socket_linger(&client, Some(Duration::ZERO))?;
        return Err(error);
    }
    client.set_nodelay(true)?;
    let copied = tokio::io::copy_bidirectional(&mut client, &mut server);
    copied.await.map(drop)
}
