//! The shim: containerd's task API for the containers of one pod.

mod container;
mod events;
mod firewall;
mod hooks;
mod lease;
pub mod likeness;
mod listing;
mod log_uri;
mod mirror;
mod options;
mod pod;
mod process;
mod rootfs;
mod service;
mod spec;
mod stand_in;
mod stats;
mod stdio;
mod watch;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use containerd_shim::asynchronous::{ExitSignal, Shim, publisher::RemotePublisher};
use containerd_shim::{Config, Flags, StartOpts};
use containerd_shim_protos::api::DeleteResponse;
use containerd_shim_protos::types::introspection::{RuntimeInfo, RuntimeVersion};
use protobuf::Message;
use protobuf::well_known_types::{any::Any, timestamp::Timestamp};
use serde_json::json;

use self::events::Events;
use self::hooks::Hooks;
pub use self::lease::Lease;
use self::pod::Pod;
use self::service::Service;
use crate::error::{Context, Result};
use crate::state::VmDir;

pub const RUNTIME: &str = "io.containerd.squeezy.v2";

/// In a bundle: a link to the directory of its container's VM.
const VM_LINK: &str = "vm";

fn note_vm(bundle: &Path, vm: &VmDir) -> Result<()> {
    let link = bundle.join(VM_LINK);
    let _ = std::fs::remove_file(&link);
    std::os::unix::fs::symlink(vm.path(), link).context("link the bundle to its VM")
}

pub async fn run() -> Result<()> {
    // The containers are not our children, and a reaper would compete with tokio for those who are.
    let config = Config {
        no_reaper: true,
        no_sub_reaper: true,
        ..Config::default()
    };
    containerd_shim::asynchronous::run::<Squeezy>(RUNTIME, Some(config)).await;
    Ok(())
}

pub fn print_info() -> Result<()> {
    let version = RuntimeVersion {
        version: env!("CARGO_PKG_VERSION").into(),
        ..Default::default()
    };
    // CRI offers recursive read-only mounts only on a runtime that lists the option.
    let options = [
        "bind", "rbind", "ro", "rro", "rw", "private", "rprivate", "nodev", "noexec", "nosuid",
    ];
    let features =
        json!({"ociVersionMin": "1.0.0", "ociVersionMax": "1.2.0", "mountOptions": options});
    let features = Any {
        type_url: "types.containerd.io/opencontainers/runtime-spec/1/features/Features".into(),
        value: features.to_string().into(),
        ..Default::default()
    };
    let info = RuntimeInfo {
        features: Some(features).into(),
        name: RUNTIME.into(),
        version: Some(version).into(),
        ..Default::default()
    };
    let bytes = info.write_to_bytes().context("describe the runtime")?;
    std::io::stdout()
        .write_all(&bytes)
        .context("describe the runtime")
}

struct Squeezy {
    id: String,
    namespace: String,
    bundle: PathBuf,
    socket: String,
    exit: Arc<ExitSignal>,
}

fn shim_error(error: impl ToString) -> containerd_shim::Error {
    containerd_shim::Error::Other(error.to_string())
}

fn socket_path(address: &str) -> &Path {
    Path::new(address.trim_start_matches("unix://"))
}

#[async_trait]
impl Shim for Squeezy {
    type T = Service;

    async fn new(_: &str, flags: &Flags, _: &mut Config) -> Self {
        Self {
            id: flags.id.clone(),
            namespace: flags.namespace.clone(),
            bundle: flags.bundle.clone().into(),
            socket: flags.socket.clone(),
            exit: Arc::default(),
        }
    }

    async fn start_shim(&mut self, options: StartOpts) -> containerd_shim::Result<String> {
        // `spawn` would read these as runc's options. Ours come again with Create.
        std::io::copy(&mut std::io::stdin(), &mut std::io::sink()).map_err(shim_error)?;
        let pod = spec::sandbox_id(Path::new(".")).unwrap_or_else(|| options.id.clone());
        let address = containerd_shim::asynchronous::spawn(options, &pod, Vec::new()).await?;
        // containerd finds the shim again by this file after a restart.
        std::fs::write("address", &address).map_err(shim_error)?;
        Ok(address)
    }

    /// Runs after a task's connection has closed. If the shim died, its lease has ended, and the
    /// supervisor releases the rest.
    async fn delete_shim(&mut self) -> containerd_shim::Result<DeleteResponse> {
        rootfs::unmount(&self.bundle).map_err(shim_error)?;
        if let Ok(address) = std::fs::read_to_string(self.bundle.join("address")) {
            let connected = std::os::unix::net::UnixStream::connect(socket_path(&address));
            if connected.is_err_and(|error| error.kind() == std::io::ErrorKind::ConnectionRefused) {
                let _ = std::fs::remove_file(socket_path(&address));
            }
        }
        if let Ok(vm) = std::fs::read_link(self.bundle.join(VM_LINK)) {
            // If the supervisor has died too, this starts another.
            let _ = VmDir::at(vm).connect().await;
        }
        Hooks::poststop(&self.id, &self.bundle).await;
        let response = DeleteResponse {
            exit_status: 128 + libc::SIGKILL.unsigned_abs(),
            exited_at: Some(Timestamp::now()).into(),
            ..Default::default()
        };
        // The library does not flush its answer, and containerd would read none as an exit with 0.
        let mut stdout = std::io::stdout();
        response.write_to_writer(&mut stdout).map_err(shim_error)?;
        stdout.flush().map_err(shim_error)?;
        Ok(DeleteResponse::default())
    }

    async fn wait(&mut self) {
        self.exit.wait().await;
        // The library looks for the address in the first bundle, which may be gone by now.
        let _ = std::fs::remove_file(socket_path(&self.socket));
    }

    /// The library's publisher reorders events when it retries, so it goes unused.
    async fn create_task_service(&self, _: RemotePublisher) -> Service {
        let address = std::env::var("TTRPC_ADDRESS").unwrap_or_default();
        let events = Events::new(address, self.namespace.clone());
        Service::new(Pod::new(self.namespace.clone(), events), self.exit.clone())
    }
}
