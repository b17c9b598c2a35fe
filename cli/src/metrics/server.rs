//! `/metrics` over HTTP.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode, header, http};
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

/// How many clients are served at once. Each request asks every VM, so the rest wait their turn.
const CLIENTS: usize = 16;
const TIMEOUT: Duration = Duration::from_secs(20);

async fn answer(request: Request<Incoming>) -> http::Result<Response<String>> {
    let (status, body) = match (request.method(), request.uri().path()) {
        (&Method::GET | &Method::HEAD, "/metrics") => match super::text().await {
            Ok(text) => (StatusCode::OK, text),
            Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, format!("{error:#}\n")),
        },
        _ => (
            StatusCode::NOT_FOUND,
            "There is only GET /metrics.\n".into(),
        ),
    };
    let response = Response::builder().status(status);
    response
        .header(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)
        .body(body)
}

pub async fn serve(address: SocketAddr) -> Result<()> {
    // Without root, fail now and not at each request.
    super::text().await?;
    let listener = TcpListener::bind(address).await;
    let listener = listener.with_context(|| format!("listen on {address}"))?;
    eprintln!("Serving http://{}/metrics", listener.local_addr()?);
    let clients = Arc::new(Semaphore::new(CLIENTS));
    loop {
        let turn = clients.clone().acquire_owned().await?;
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let mut server = http1::Builder::new();
        let served = server
            .keep_alive(false)
            .serve_connection(TokioIo::new(stream), service_fn(answer));
        tokio::spawn(async move {
            let _ = tokio::time::timeout(TIMEOUT, served).await;
            drop(turn);
        });
    }
}
