//! The two requests that go to Cloud Hypervisor's HTTP API.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use http_body_util::{BodyExt, Limited};
use hyper::client::conn::http1;
use hyper::{Method, Request, header};
use hyper_util::rt::TokioIo;
use serde::Deserialize;
use serde_json::json;
use squeezy_api::agent::printable;
use squeezy_config::VmmKind;
use squeezy_error::{Context, Error, Result};
use squeezy_util::Size;
use tokio::net::UnixStream;
use tokio::sync::Mutex;

use super::ZONE;
use crate::vmm::finish_in_time;

/// The largest answer. A few KiB is normal, but a guest may have taken the VMM over.
const MOST_BYTES: usize = 1 << 20;

/// The parts of an answer to `vm.info` that are of use.
#[derive(Deserialize)]
pub struct Info {
    state: String,
    config: Config,
    /// The boot memory and all that is plugged.
    memory_actual_size: u64,
}

#[derive(Deserialize)]
struct Config {
    memory: Memory,
}

#[derive(Deserialize)]
struct Memory {
    zones: [Zone; 1],
}

#[derive(Deserialize)]
struct Zone {
    size: u64,
    hotplugged_size: Option<u64>,
}

impl Info {
    pub fn is_running(&self) -> bool {
        self.state == "Running"
    }

    pub fn boot_memory(&self) -> Size {
        Size::new(self.config.memory.zones[0].size)
    }

    pub fn plugged(&self) -> Size {
        Size::new(self.memory_actual_size) - self.boot_memory()
    }

    pub fn granted(&self) -> Size {
        Size::new((self.config.memory.zones[0].hotplugged_size).unwrap_or_default())
    }
}

/// A client of the API, with the socket's path. The lock is fair, so requests are sent in order.
pub struct Api(Arc<Mutex<PathBuf>>);

async fn send(socket: &Path, method: Method, endpoint: &str, body: String) -> Result<Vec<u8>> {
    let stream = UnixStream::connect(socket).await.context("connect")?;
    let opened = http1::handshake(TokioIo::new(stream)).await;
    let (mut sender, connection) = opened.context("connect")?;
    tokio::spawn(connection);
    let request = Request::builder()
        .method(method)
        .uri(format!("/api/v1/{endpoint}"))
        .header(header::HOST, "localhost")
        .header(header::CONTENT_TYPE, "application/json")
        .body(body);
    let answer = sender.send_request(request.context(endpoint)?).await;
    let (head, body) = answer.context(endpoint)?.into_parts();
    let body = Limited::new(body, MOST_BYTES).collect().await;
    let body = body.map_err(std::io::Error::other);
    let body = body.context(endpoint)?.to_bytes();
    if !head.status.is_success() {
        let said = printable(&String::from_utf8_lossy(&body));
        let cause = format!("{endpoint} got {}: {said}", head.status);
        return Err(Error::Failed(cause));
    }
    Ok(body.into())
}

async fn info(socket: &Path) -> Result<Info> {
    let answer = send(socket, Method::GET, "vm.info", String::new()).await?;
    serde_json::from_slice(&answer).context("read the answer to vm.info")
}

impl Api {
    pub fn new(socket: PathBuf) -> Self {
        Self(Arc::new(Mutex::new(socket)))
    }

    pub async fn info(&self) -> Result<Info> {
        let socket = self.0.clone();
        let work = async move { info(&socket.lock().await).await };
        let doing = "ask Cloud Hypervisor about the VM";
        finish_in_time(VmmKind::CloudHypervisor, doing, work).await
    }

    pub async fn grant(&self, size: Size) -> Result<()> {
        let socket = self.0.clone();
        let work = async move {
            let socket = socket.lock().await;
            let now = info(&socket).await?;
            // Cloud Hypervisor refuses a resize to the current size.
            if now.granted() == size {
                return Ok(());
            }
            let body = json!({"id": ZONE, "desired_ram": (now.boot_memory() + size).bytes()});
            let sent = send(&socket, Method::PUT, "vm.resize-zone", body.to_string());
            sent.await.map(drop)
        };
        let doing = "have Cloud Hypervisor grant memory";
        finish_in_time(VmmKind::CloudHypervisor, doing, work).await
    }
}

#[cfg(test)]
mod tests;
