//! The shim's life as containerd sees it: how it starts, describes itself and is cleaned up after.

use std::fs::{File, OpenOptions};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use containerd_shim::asynchronous::publisher::RemotePublisher;
use containerd_shim::asynchronous::{ExitSignal, Shim};
use containerd_shim::{Config, Flags, StartOpts};
use containerd_shim_protos::api::DeleteResponse;
use containerd_shim_protos::types::introspection::{RuntimeInfo, RuntimeVersion};
use protobuf::Message;
use protobuf::well_known_types::any::Any;
use protobuf::well_known_types::timestamp::Timestamp;
use serde_json::json;
use slog::{error, warn};
use squeezy_error::{Context, Result};
use squeezy_logging::{log_failure, logger, root, set_root};
use squeezy_state::VmDir;
use squeezy_state::process::raise_open_files;
use tokio::sync::Mutex;

use super::service::Service;
use crate::container::events::Events;
use crate::container::hooks::Hooks;
use crate::exit::KILLED;
use crate::pod::{self, Pod};
use crate::resources::accounting::Cgroups;
use crate::spec;
use crate::storage::rootfs;

pub const NAME: &str = "io.containerd.squeezy.v2";

pub async fn run() -> Result<()> {
    raise_open_files().context("raise the limit on open files")?;
    // The containers are not our children, and a reaper would race tokio for our real children.
    let config = Config {
        no_reaper: true,
        no_sub_reaper: true,
        ..Config::default()
    };
    containerd_shim::asynchronous::run::<Squeezy>(NAME, Some(config)).await;
    Ok(())
}

pub fn print_info() -> Result<()> {
    let version = RuntimeVersion {
        version: env!("CARGO_PKG_VERSION").into(),
        ..Default::default()
    };
    // CRI offers recursive read-only mounts and user namespaces only on a runtime that lists them.
    let options = [
        "bind", "rbind", "ro", "rro", "rw", "private", "rprivate", "nodev", "noexec", "nosuid",
        "idmap", "ridmap",
    ];
    let features = json!({
        "ociVersionMin": "1.0.0", "ociVersionMax": "1.2.0", "mountOptions": options,
        "linux": {
            "namespaces": ["cgroup", "ipc", "mount", "network", "pid", "time", "user", "uts"],
            "mountExtensions": {"idmap": {"enabled": true}},
        },
    });
    let features = Any {
        type_url: "types.containerd.io/opencontainers/runtime-spec/1/features/Features".into(),
        value: features.to_string().into(),
        ..Default::default()
    };
    let info = RuntimeInfo {
        features: Some(features).into(),
        name: NAME.into(),
        version: Some(version).into(),
        ..Default::default()
    };
    let doing = "describe the runtime";
    let bytes = info.write_to_bytes().context(doing)?;
    std::io::stdout().write_all(&bytes).context(doing)
}

/// Opens the pipe in the bundle from which containerd reads this shim's log.
fn open_log(options: &mut OpenOptions) -> std::io::Result<File> {
    options.custom_flags(libc::O_NONBLOCK).open("log")
}

/// Sends the process's own log to containerd from now on, with any panic.
fn log_to_containerd() {
    std::panic::set_hook(Box::new(|panic| error!(root(), "{}", panic)));
    match open_log(File::options().write(true)) {
        // While containerd is down or stuck, lines are dropped.
        Ok(pipe) => set_root(logger(move |line| _ = (&pipe).write_all(line.as_bytes()))),
        Err(error) => warn!(root(), "open containerd's log: {}", error),
    }
}

struct Squeezy {
    id: String,
    namespace: String,
    bundle: PathBuf,
    socket: String,
    exit: Arc<ExitSignal>,
    /// A read end of the log's FIFO, held until the writers are open. Without a reader, the
    /// library's open would block forever if containerd died while this shim started.
    log_reader: Mutex<Option<File>>,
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
            log_reader: Mutex::new(open_log(File::options().read(true)).ok()),
        }
    }

    async fn start_shim(&mut self, options: StartOpts) -> containerd_shim::Result<String> {
        // Discard the options on stdin: `spawn` would parse them as runc's. Create repeats them.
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
        if let Ok(vm) = std::fs::read_link(self.bundle.join(pod::VM_LINK)) {
            // If the supervisor has died too, this starts another. The VM itself may have gone.
            if vm.exists() {
                log_failure(&root(), VmDir::at(vm).revive().await);
            }
        }
        if let Ok(spec) = spec::read(&self.bundle)
            && let Some(pod) = spec::pod_cgroup(&spec, &self.namespace)
        {
            log_failure(&root(), Cgroups::new(&pod, &self.id).remove());
        }
        Hooks::poststop(&self.id, &self.bundle, &root()).await;
        let response = DeleteResponse {
            exit_status: KILLED,
            exited_at: Some(Timestamp::now()).into(),
            ..Default::default()
        };
        // The library does not flush its response, and containerd reads no response as exit 0.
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
        log_to_containerd();
        *self.log_reader.lock().await = None;
        let address = std::env::var("TTRPC_ADDRESS").unwrap_or_default();
        let events = Events::new(address, self.namespace.clone());
        Service::new(Pod::new(self.namespace.clone(), events), self.exit.clone())
    }
}
