//! The supervisor's socket. Each connection to it carries either ttrpc calls or a tunnel.

mod service;
mod tunnel;

use std::io::{self, Cursor};
use std::sync::Arc;
use std::time::Duration;

use futures::future::OptionFuture;
use futures::stream;
use slog::warn;
use squeezy_api::tunnel::{NEW, RESUME};
use squeezy_api::watched_socket;
use squeezy_api::wire::create_supervisor;
use squeezy_error::Error;
use squeezy_logging::{log_stream_failure, root};
use tokio::io::AsyncReadExt;
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::Notify;
use ttrpc::asynchronous::Server;
use ttrpc::asynchronous::transport::Listener;

use self::service::{Backend, Service};
use crate::pod::Orphans;
use crate::state::VmState;

/// How long to wait before accepting again, after a failure such as running out of descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Serves clients until one tells the VM to stop. Clients of `readers` may only make queries.
pub async fn serve(
    listener: &UnixListener,
    readers: Option<&UnixListener>,
    state: &Arc<VmState>,
    orphans: &Arc<Orphans>,
) {
    let stop = Arc::new(Notify::new());
    loop {
        let (accepted, is_read_only) = tokio::select! {
            () = stop.notified() => return,
            accepted = listener.accept() => (accepted, false),
            Some(accepted) = OptionFuture::from(readers.map(UnixListener::accept)) => (accepted, true),
        };
        let backend = Backend {
            state: state.clone(),
            orphans: orphans.clone(),
            is_read_only,
        };
        match accepted {
            Ok((stream, _)) => drop(tokio::spawn(serve_one(stream, Ok(backend), stop.clone()))),
            Err(error) => {
                warn!(state.log, "accept a client: {}", error);
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

/// Tells the clients that were waiting for the VM why it did not boot.
pub async fn refuse_waiting(listener: &UnixListener, error: &Error) {
    // A client closes its connection as soon as it has the answer.
    const TIMEOUT: Duration = Duration::from_secs(2);
    const ACCEPT_TIMEOUT: Duration = Duration::from_millis(100);
    let mut refusals = Vec::new();
    while let Ok(Ok((stream, _))) = tokio::time::timeout(ACCEPT_TIMEOUT, listener.accept()).await {
        let refusal = serve_one(stream, Err(error.clone()), Arc::default());
        refusals.push(tokio::spawn(tokio::time::timeout(TIMEOUT, refusal)));
    }
    futures::future::join_all(refusals).await;
}

/// For a moment, tells clients why the VM could not be taken over, and that they should try again.
/// Returns whether a client has told the VM to stop.
pub async fn defer_clients(listener: &UnixListener, cause: &Error) -> bool {
    const TIME: Duration = Duration::from_millis(500);
    let stop = Arc::new(Notify::new());
    let error = Error::Unavailable(cause.to_string());
    let refuse = async {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(serve_one(stream, Err(error.clone()), stop.clone()));
        }
        std::future::pending().await
    };
    tokio::select! {
        () = stop.notified() => true,
        () = tokio::time::sleep(TIME) => false,
        () = refuse => false,
    }
}

/// Serves one connection until it closes. If `backend` is an error, every call but Stop returns it.
async fn serve_one(mut stream: UnixStream, backend: Result<Backend, Error>, stop: Arc<Notify>) {
    let served = match (stream.read_u8().await, backend) {
        (Ok(request @ (NEW | RESUME)), Ok(backend)) if !backend.is_read_only => {
            tunnel::serve(stream, request, &backend.state.vm.port).await
        }
        (Ok(NEW | RESUME), _) => Ok(()),
        (Ok(first), backend) => serve_calls(first, stream, backend, stop).await,
        (Err(error), _) => Err(error),
    };
    log_stream_failure(&root(), "serve a client", served);
}

/// Serves ttrpc calls. Each connection has its own server, since it may become a pod's lease.
/// `first` is the byte that has already been read from the stream.
async fn serve_calls(
    first: u8,
    stream: UnixStream,
    backend: Result<Backend, Error>,
    stop: Arc<Notify>,
) -> io::Result<()> {
    let client = stream.peer_cred()?.pid().unwrap_or_default();
    let service = Arc::new(Service::new(backend, stop, client.unsigned_abs()));
    let (reader, writer) = stream.into_split();
    let (socket, closed) = watched_socket(Cursor::new([first]).chain(reader), writer);
    let mut server = Server::new()
        .add_listener(Listener::new(stream::iter([Ok(socket)])))
        .register_service(create_supervisor(service.clone()));
    server.start().await.map_err(io::Error::other)?;
    closed.cancelled().await;
    service.close().await;
    Ok(())
}
