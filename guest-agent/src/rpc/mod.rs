//! The agent's server. Each stream from the host starts with its [`StreamKind`].

mod port;
mod service;

use std::io;
use std::sync::Arc;

use futures::StreamExt;
use futures::channel::mpsc::{UnboundedSender, unbounded};
use slog::info;
use squeezy_error::{Context, Error, Result};
use squeezy_logging::{log_stream_failure, root};
use squeezy_protocol::guest::{Accepted, Stdio, StreamKind};
use squeezy_protocol::{agent, frame, mux, session};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::oneshot;
use ttrpc::asynchronous::Server;
use ttrpc::asynchronous::transport::{Listener, Socket};

use self::port::Port;
use self::service::Service;
use crate::network::dials::Answer;
use crate::network::resolver::Resolver;
use crate::pod::registry::Registry;
use crate::pod::unix_relay;
use crate::process::pipe::Pipe;
use crate::process::{Process, reaper, stdio};

type Rpc = UnboundedSender<Socket>;

pub async fn serve() -> Result<()> {
    let sigchld = signal(SignalKind::child()).context("watch for exits")?;
    tokio::spawn(reaper::run(sigchld));

    let registry = Arc::new(Registry::default());
    tokio::spawn(unix_relay::open()?.serve(registry.clone()));
    let (rpc, rpc_streams) = unbounded();
    let service = Service(registry.clone(), Default::default(), Default::default());
    let mut server = Server::new()
        .add_listener(Listener::new(rpc_streams.map(Ok::<Socket, _>)))
        .register_service(agent::create_agent(Arc::new(service)));
    server.start().await.context("serve RPCs")?;

    let port = Port::open()?;
    loop {
        let link = port.connect().await.context("wait for a supervisor")?;
        // This returns when the supervisor dies. The sessions wait for the next supervisor.
        let ended = mux::accept(link, |stream| {
            let served = accept(stream, registry.clone(), rpc.clone());
            tokio::spawn(async { log_stream_failure(&root(), "serve a stream", served.await) });
        });
        let cause = (ended.await.err()).map_or("it closed the port".into(), |e| e.to_string());
        info!(root(), "lost the supervisor"; "cause" => cause);
    }
}

async fn accept(mut stream: mux::Stream, registry: Arc<Registry>, rpc: Rpc) -> io::Result<()> {
    let kind = frame::receive(&mut stream).await?;
    if let StreamKind::Forward { .. } = kind {
        mux::acknowledge(&mut stream).await?;
    }
    let StreamKind::Session { pod, number, heard } = kind else {
        return dispatch(kind, stream, &registry, rpc).await;
    };
    let Ok(pod) = registry.pod(pod) else {
        return session::refuse(stream).await;
    };
    let local = pod.sessions.attach(number, heard, stream);
    drop(pod);
    match local {
        Some(mut local) => dispatch(frame::receive(&mut local).await?, local, &registry, rpc).await,
        None => Ok(()),
    }
}

async fn dispatch(
    kind: StreamKind,
    mut stream: impl AsyncRead + AsyncWrite + Unpin + Send + Sync + 'static,
    registry: &Registry,
    rpc: Rpc,
) -> io::Result<()> {
    match kind {
        StreamKind::Session { .. } => Err(io::Error::other("a session in a session")),
        StreamKind::Rpc => {
            answer(&mut stream, Ok(())).await?;
            rpc.unbounded_send(Socket::new(stream))
                .map_err(|_| io::ErrorKind::BrokenPipe.into())
        }
        StreamKind::Stdio {
            container,
            exec,
            which,
        } => match take_end(registry, container, exec, which) {
            Ok((end, process)) => {
                answer(&mut stream, Ok(())).await?;
                stdio::copy(which, end, stream, process).await
            }
            Err(error) => answer(&mut stream, Err(error)).await,
        },
        StreamKind::Forward { pod, port } => match dial(registry, pod, port).await {
            Ok(mut server) => {
                answer(&mut stream, Ok(())).await?;
                let copied = tokio::io::copy_bidirectional(&mut stream, &mut server);
                copied.await.map(drop)
            }
            Err(error) => answer(&mut stream, Err(error)).await,
        },
        StreamKind::Resolver { pod } => match resolver(registry, pod) {
            Ok(resolver) => {
                answer(&mut stream, Ok(())).await?;
                resolver.relay(stream).await
            }
            Err(error) => answer(&mut stream, Err(error)).await,
        },
        StreamKind::Socket { container, number } => match answerer(registry, container, number) {
            Ok(answerer) => {
                answer(&mut stream, Ok(())).await?;
                // If the caller has just given up, this closes the stream.
                drop(answerer.send(Ok(Box::new(stream))));
                Ok(())
            }
            Err(error) => answer(&mut stream, Err(error)).await,
        },
    }
}

async fn answer(stream: &mut (impl AsyncWrite + Unpin), result: Result<()>) -> io::Result<()> {
    let accepted: Accepted = result.map_err(|error| error.to_string());
    frame::send(stream, &accepted).await
}

async fn dial(registry: &Registry, pod: u64, port: u16) -> Result<tokio::net::TcpStream> {
    let pod = registry.pod(pod)?;
    pod.with_network(|network| network.dial(port))?.await
}

fn resolver(registry: &Registry, pod: u64) -> Result<Arc<Resolver>> {
    let found = (registry.pod(pod)?).with_network(|network| network.resolver.clone())?;
    found.ok_or_else(|| Error::NotFound(format!("pod {pod} has no resolver")))
}

fn answerer(registry: &Registry, container: u64, number: u64) -> Result<oneshot::Sender<Answer>> {
    let answerer = registry.container(container)?.dials.answerer(number);
    answerer.ok_or_else(|| Error::NotFound("the process no longer waits for a socket".into()))
}

fn take_end(
    registry: &Registry,
    container: u64,
    exec: u64,
    which: Stdio,
) -> Result<(Pipe, Arc<Process>)> {
    let process = registry.container(container)?.process(exec)?;
    let end = process.ends.lock().take(which);
    let end = end.ok_or_else(|| Error::NotFound(format!("no stream {which:?} to attach to")))?;
    Ok((end, process))
}
