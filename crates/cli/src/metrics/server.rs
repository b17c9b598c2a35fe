//! `/metrics` over HTTP.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode, header, http};
use hyper_util::rt::TokioIo;
use squeezy_kube::Access;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;

use super::OwnConfig;
use super::guard::Guard;

const PATH: &str = "/metrics";
/// How many clients are served at once. Each request asks every VM, so the rest wait their turn.
const CLIENTS: usize = 16;
const TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Clone)]
struct Site {
    guard: Option<Guard>,
    config: Option<Arc<OwnConfig>>,
}

async fn reply(request: Request<Incoming>, site: &Site) -> Result<(StatusCode, String)> {
    if ![Method::GET, Method::HEAD].contains(request.method()) || request.uri().path() != PATH {
        let body = "There is only GET /metrics.\n";
        return Ok((StatusCode::NOT_FOUND, body.into()));
    }
    let access = match &site.guard {
        Some(guard) => guard.check(request.headers(), PATH).await?,
        None => Access::Allowed,
    };
    Ok(match access {
        Access::Allowed => (StatusCode::OK, super::text(site.config.clone()).await?),
        Access::Unauthenticated => (
            StatusCode::UNAUTHORIZED,
            "Send a bearer token that the cluster accepts.\n".into(),
        ),
        Access::Forbidden => (
            StatusCode::FORBIDDEN,
            "The token's account needs the verb get on the non-resource URL /metrics.\n".into(),
        ),
    })
}

async fn answer(request: Request<Incoming>, site: &Site) -> http::Result<Response<String>> {
    let failed = |error| (StatusCode::INTERNAL_SERVER_ERROR, format!("{error:#}\n"));
    let (status, body) = reply(request, site).await.unwrap_or_else(failed);
    let response = Response::builder().status(status);
    response
        .header(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)
        .body(body)
}

async fn speak_http(stream: impl AsyncRead + AsyncWrite + Unpin, site: &Site) -> io::Result<()> {
    let mut server = http1::Builder::new();
    let service = service_fn(|request| answer(request, site));
    let served = (server.keep_alive(false)).serve_connection(TokioIo::new(stream), service);
    served.await.map_err(io::Error::other)
}

async fn serve_one(stream: TcpStream, site: Site) -> io::Result<()> {
    match &site.guard {
        Some(guard) => speak_http(guard.tls.accept(stream).await?, &site).await,
        None => speak_http(stream, &site).await,
    }
}

/// With `is_guarded`, only a client that the cluster authorises gets an answer.
pub async fn serve(address: SocketAddr, is_guarded: bool, config: Arc<OwnConfig>) -> Result<()> {
    // Without root, fail now and not at each request.
    super::text(None).await?;
    let site = Site {
        guard: is_guarded.then(Guard::new).transpose()?,
        // A pod does not see the node's config file.
        config: (!is_guarded).then_some(config),
    };
    let listener = TcpListener::bind(address).await;
    let listener = listener.with_context(|| format!("listen on {address}"))?;
    let scheme = if is_guarded { "https" } else { "http" };
    eprintln!("Serving {scheme}://{}{PATH}", listener.local_addr()?);
    let clients = Arc::new(Semaphore::new(CLIENTS));
    loop {
        let turn = clients.clone().acquire_owned().await?;
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let served = serve_one(stream, site.clone());
        tokio::spawn(async move {
            let _ = tokio::time::timeout(TIMEOUT, served).await;
            drop(turn);
        });
    }
}
