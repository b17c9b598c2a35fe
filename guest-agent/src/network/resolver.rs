//! Relays a pod's DNS queries for Docker's resolver to the host.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures::{FutureExt, StreamExt, stream};
use rustix::net::sockopt::set_socket_linger;
use squeezy_network::{Namespace, Replies, Stub};
use squeezy_protocol::dns::{self, Client, MAX_QUERIES, MAX_QUERY_BYTES, Transport};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream, UdpSocket};

const MAX_CONNECTIONS: usize = 32;
/// How long a connection may take over one query and its answer.
const TIMEOUT: Duration = Duration::from_secs(20);
/// The pause after a socket's error, which may be a lack of memory or descriptors.
const PAUSE: Duration = Duration::from_millis(100);

/// A pod's DNS sockets. They outlast a supervisor, so new queries wait for the next supervisor.
pub struct Resolver {
    datagrams: UdpSocket,
    listener: TcpListener,
    replies: Replies,
}

impl Resolver {
    pub fn new(namespace: &Namespace) -> io::Result<Self> {
        let stub = Stub::listen(namespace)?;
        Ok(Self {
            datagrams: UdpSocket::from_std(stub.datagrams)?,
            listener: TcpListener::from_std(stub.listener)?,
            replies: stub.replies,
        })
    }

    /// Passes queries on until the stream ends.
    pub async fn relay(&self, stream: impl AsyncRead + AsyncWrite) -> io::Result<()> {
        let (host, pump) = Client::new(stream);
        let (host, for_ever) = (&host, || stream::repeat(()));
        let datagrams = for_ever().then(|()| self.receive());
        let datagrams = datagrams.for_each_concurrent(MAX_QUERIES, |(query, peer)| async move {
            let answer = host.ask(Transport::Udp, query).await;
            if let (Some(answer), SocketAddr::V4(peer)) = (answer, peer) {
                // The client asks again, as after any datagram that is lost.
                let _ = self.replies.send(peer, &answer);
            }
        });
        let connections = for_ever().then(|()| self.accept());
        let connections = connections
            .for_each_concurrent(MAX_CONNECTIONS, |client| serve_connection(host, client));
        tokio::select! {
            ended = pump => ended,
            _ = futures::future::join(datagrams.boxed(), connections.boxed()) => Ok(()),
        }
    }

    async fn receive(&self) -> (Vec<u8>, SocketAddr) {
        let mut query = Vec::with_capacity(MAX_QUERY_BYTES);
        loop {
            match self.datagrams.recv_buf_from(&mut query).await {
                Ok((_, peer)) => return (query, peer),
                Err(_) => tokio::time::sleep(PAUSE).await,
            }
        }
    }

    async fn accept(&self) -> TcpStream {
        loop {
            match self.listener.accept().await {
                Ok((client, _)) => return client,
                Err(_) => tokio::time::sleep(PAUSE).await,
            }
        }
    }
}

/// Answers one query after another, until something fails or takes too long.
async fn serve_connection(host: &Client, mut client: TcpStream) {
    loop {
        match tokio::time::timeout(TIMEOUT, answer(host, &mut client)).await {
            Ok(Some(())) => {}
            Ok(None) => return,
            Err(_) => break,
        }
    }
    // A reset drops what the client has not read.
    let _ = set_socket_linger(&client, Some(Duration::ZERO));
}

async fn answer(host: &Client, client: &mut TcpStream) -> Option<()> {
    let query = dns::receive(client, MAX_QUERY_BYTES).await.ok()?;
    let answer = host.ask(Transport::Tcp, query).await?;
    dns::send(client, &answer).await.ok()
}
