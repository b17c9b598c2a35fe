//! Passes a pod's DNS queries to Docker's resolver, in the pod's namespace on the host.

use std::io;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use slog::Logger;
use squeezy_api::agent;
use squeezy_logging::log_stream_failure;
use squeezy_network::{Namespace, RESOLVER};
use squeezy_protocol::dns::{self, Transport};
use squeezy_protocol::guest::StreamKind;
use squeezy_protocol::mux;
use tokio::io::Interest;
use tokio::net::{TcpSocket, UdpSocket};
use tokio_util::task::AbortOnDropHandle;

use crate::slots::Slots;

/// A slot for each query in progress, since each needs a socket.
static QUERIES: Slots = Slots::new(1024, 8);
/// Docker tries up to three other servers, for four seconds each.
const TIMEOUT: Duration = Duration::from_secs(15);

/// Starts to relay a pod's queries, once the guest has its network. Dropping the handle stops it.
pub fn start(
    namespace: Arc<Namespace>,
    port: mux::Opener,
    pod: u64,
    log: Logger,
) -> AbortOnDropHandle<()> {
    AbortOnDropHandle::new(tokio::spawn(async move {
        let served = serve(namespace, port, pod).await;
        log_stream_failure(&log, "pass on DNS queries", served);
    }))
}

async fn serve(namespace: Arc<Namespace>, guest: mux::Opener, pod: u64) -> io::Result<()> {
    let mut stream = guest.open().await?;
    let opened = agent::in_time(StreamKind::Resolver { pod }.open(&mut stream)).await;
    opened.map_err(io::Error::other)??;
    let resolve = |transport, query| resolve(namespace.clone(), pod, transport, query);
    dns::serve(stream, resolve).await
}

/// A query that fails gets no answer, as if it had been lost.
async fn resolve(
    namespace: Arc<Namespace>,
    pod: u64,
    transport: Transport,
    query: Vec<u8>,
) -> Vec<u8> {
    let asked = tokio::time::timeout(TIMEOUT, async {
        let _slot = QUERIES.take(pod).await;
        match transport {
            Transport::Udp => ask_by_udp(namespace, &query).await,
            Transport::Tcp => ask_by_tcp(namespace, &query).await,
        }
    });
    asked.await.ok().and_then(Result::ok).unwrap_or_default()
}

async fn open_in<T: Send + 'static>(
    namespace: Arc<Namespace>,
    open: fn() -> io::Result<T>,
) -> io::Result<T> {
    tokio::task::spawn_blocking(move || namespace.run(open)).await?
}

async fn ask_by_udp(namespace: Arc<Namespace>, query: &[u8]) -> io::Result<Vec<u8>> {
    let bind = || std::net::UdpSocket::bind((Ipv4Addr::LOCALHOST, 0));
    let socket = open_in(namespace, bind).await?;
    socket.set_nonblocking(true)?;
    let socket = UdpSocket::from_std(socket)?;
    socket.connect(RESOLVER).await?;
    socket.send(query).await?;
    // Allocate the buffer only once the answer has arrived.
    socket.ready(Interest::READABLE | Interest::ERROR).await?;
    let mut answer = Vec::with_capacity(u16::MAX.into());
    socket.recv_buf(&mut answer).await.map(|_| answer)
}

async fn ask_by_tcp(namespace: Arc<Namespace>, query: &[u8]) -> io::Result<Vec<u8>> {
    let socket = open_in(namespace, TcpSocket::new_v4).await?;
    let mut stream = socket.connect(RESOLVER.into()).await?;
    dns::send(&mut stream, query).await?;
    dns::receive(&mut stream, usize::MAX).await
}
