//! Port-forward. containerd dials localhost in the pod's namespace on the host, and this relays
//! the connection to the same port on the pod's loopback in the guest.

use std::io;
use std::time::Duration;

use slog::{Logger, warn};
use squeezy_api::agent;
use squeezy_logging::log_stream_failure;
use squeezy_protocol::guest::StreamKind;
use squeezy_protocol::mux;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

use crate::slots::Slots;

/// A slot for each forwarded connection. One pod gets at most 256. The rest of the mux's streams
/// are for stdio.
static CONNECTIONS: Slots = Slots::new(1024, 3);

/// Relays each connection that the listener accepts. Dropping the future ends them all.
pub async fn serve(listener: TcpListener, port: mux::Opener, pod: u64, log: Logger) {
    let mut relays = JoinSet::new();
    loop {
        let accepted = tokio::select! {
            Some(_) = relays.join_next() => continue,
            accepted = listener.accept() => accepted,
        };
        match accepted {
            Ok((client, _)) => {
                let (slot, port, log) = (CONNECTIONS.take(pod).await, port.clone(), log.clone());
                relays.spawn(async move {
                    log_stream_failure(&log, "forward a port", relay(client, port, pod).await);
                    drop(slot);
                });
            }
            Err(error) => {
                warn!(log, "accept a port-forward: {}", error);
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

async fn relay(mut client: TcpStream, guest: mux::Opener, pod: u64) -> io::Result<()> {
    let mut server = guest.open().await?;
    let port = client.local_addr()?.port();
    let kind = StreamKind::Forward { pod, port };
    let opened = agent::in_time(kind.open(&mut server)).await;
    if let Err(error) = opened.unwrap_or_else(|late| Err(io::Error::other(late))) {
        // The connection is already accepted, so a reset is the nearest thing to refusing it.
        rustix::net::sockopt::set_socket_linger(&client, Some(Duration::ZERO))?;
        return Err(error);
    }
    client.set_nodelay(true)?;
    let copied = tokio::io::copy_bidirectional(&mut client, &mut server);
    copied.await.map(drop)
}
