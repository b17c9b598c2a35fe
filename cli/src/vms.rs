//! The VMs under `/run/squeezy`, and their supervisors.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use squeezy_protocol::frame;
use squeezy_protocol::supervisor::{
    FAILURES_DIR, Hello, IDENTITY, Pool, Purpose, REVIVE, Reply, SOCKET_NAME, STATE_DIR, VMS_DIR,
};
use tokio::net::UnixStream;
use tokio::process::Command;

pub const SHIM: &str = "containerd-shim-squeezy-v2";

/// The one that was installed with this program.
pub fn shim() -> Result<PathBuf> {
    Ok(std::env::current_exe()?.with_file_name(SHIM))
}

/// A VM's directory, or what is kept of it after a failure.
pub struct Vm {
    pub name: String,
    pub pool: String,
    pub dir: PathBuf,
}

#[derive(Deserialize)]
struct Identity {
    pool: Pool,
}

fn list(parent: &str) -> Result<Vec<Vm>> {
    let entries = match fs::read_dir(Path::new(STATE_DIR).join(parent)) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries.with_context(|| format!("read {STATE_DIR}"))?,
    };
    // One with no identity is being made or removed.
    let vms = entries.flatten().filter_map(|entry| {
        let identity = fs::read(entry.path().join(IDENTITY)).ok()?;
        let pool = serde_json::from_slice(&identity).map(|Identity { pool }| pool.to_string());
        Some(Vm {
            name: entry.file_name().to_string_lossy().into(),
            pool: pool.unwrap_or_default(),
            dir: entry.path(),
        })
    });
    let mut vms: Vec<_> = vms.collect();
    vms.sort_by(|a, b| (&a.pool, &a.name).cmp(&(&b.pool, &b.name)));
    Ok(vms)
}

pub fn live() -> Result<Vec<Vm>> {
    list(VMS_DIR)
}

pub fn failed() -> Result<Vec<Vm>> {
    list(FAILURES_DIR)
}

/// `None` if no VM has this name or pool.
pub fn find(mut vms: Vec<Vm>, name: &str) -> Result<Option<Vm>> {
    // A pool cannot be named so as to stand in for another's VM.
    let is_name = vms.iter().any(|vm| vm.name == name);
    vms.retain(|vm| name == if is_name { &vm.name } else { &vm.pool });
    let names: Vec<_> = vms.iter().map(|vm| vm.name.as_str()).collect();
    ensure!(
        names.len() < 2,
        "the pool {name} has several VMs: name one of {}",
        names.join(", ")
    );
    Ok(vms.pop())
}

pub fn no_such(name: &str) -> String {
    format!("there is no VM or pool {name:?}: `squeezy ls` lists them")
}

impl Vm {
    pub async fn ask<T: DeserializeOwned>(&self, purpose: Purpose, timeout: Duration) -> Result<T> {
        let exchange = async {
            let mut stream = UnixStream::connect(self.dir.join(SOCKET_NAME)).await?;
            frame::send(&mut stream, &Hello::from(purpose)).await?;
            frame::receive::<Reply<T>>(&mut stream).await
        };
        let Ok(reply) = tokio::time::timeout(timeout, exchange).await else {
            bail!("no answer in {timeout:?}: it is booting, or it hangs");
        };
        let reply = reply.context("reach its supervisor")?;
        reply.map_err(|cause| anyhow!(cause))
    }

    /// An empty VM has no shim to replace its supervisor, should that have died.
    pub async fn revive(&self) -> Result<()> {
        let mut shim = Command::new(shim()?);
        // Whatever is asked of the VM next says if this has failed.
        let _ = shim.arg(REVIVE).current_dir(&self.dir).output().await;
        Ok(())
    }

    pub fn is_gone(&self) -> bool {
        !self.dir.exists()
    }

    pub async fn gone(&self) {
        while !self.is_gone() {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }
}
