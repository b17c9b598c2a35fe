//! The OCI hooks that run on the host. They are told the pid of the container's stand-in.

use std::fs::{self, File};
use std::io::{self, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use oci_spec::runtime::{self as oci, Hook, Spec};
use rustix::fs::{MemfdFlags, memfd_create};
use serde_json::json;
use slog::Logger;
use squeezy_api::agent::printable;
use squeezy_error::{Context, Result};
use squeezy_logging::log_failure;
use tokio::process::Command;

/// The default timeout of a hook.
const TIMEOUT: Duration = Duration::from_secs(120);
/// A marker file that is in the bundle while the poststop hooks are due, so that they run once even
/// if the shim dies.
const DUE: &str = "poststop-due";

pub struct Hooks {
    id: String,
    bundle: PathBuf,
    /// The spec, with only its version, annotations and hooks.
    spec: Spec,
}

impl Hooks {
    /// Reads a bundle's hooks. Returns `None` if the spec has no hooks.
    pub fn load(id: &str, bundle: &Path) -> Option<Self> {
        let mut spec = crate::spec::read(bundle).ok()?;
        spec.hooks().as_ref()?;
        spec.set_process(None).set_mounts(None).set_linux(None);
        let (id, bundle) = (id.into(), bundle.into());
        Some(Self { id, bundle, spec })
    }

    fn list(&self, kind: fn(&oci::Hooks) -> &Option<Vec<Hook>>) -> impl Iterator<Item = &Hook> {
        self.spec.hooks().iter().flat_map(kind).flatten()
    }

    async fn run(&self, kind: &str, hook: &Hook, status: &str, pid: u32) -> Result<()> {
        let state = json!({
            "ociVersion": self.spec.version(),
            "id": self.id,
            "status": status,
            "pid": pid,
            "bundle": self.bundle,
            "annotations": self.spec.annotations().clone().unwrap_or_default(),
        });
        let ran = run(hook, &self.bundle, &state.to_string()).await;
        ran.context(format_args!("run the {kind} hook {:?}", hook.path()))
    }

    /// Runs the prestart and createRuntime hooks. Even after an error, [`Self::poststop`] is due.
    pub async fn create(&self, pid: u32) -> Result<()> {
        File::create(self.bundle.join(DUE)).context("note that hooks have run")?;
        for hook in self.list(oci::Hooks::prestart) {
            self.run("prestart", hook, "creating", pid).await?;
        }
        for hook in self.list(oci::Hooks::create_runtime) {
            self.run("createRuntime", hook, "creating", pid).await?;
        }
        Ok(())
    }

    pub async fn poststart(&self, pid: u32) -> Result<()> {
        for hook in self.list(oci::Hooks::poststart) {
            self.run("poststart", hook, "running", pid).await?;
        }
        Ok(())
    }

    /// Runs the poststop hooks, if they are due.
    pub async fn poststop(id: &str, bundle: &Path, log: &Logger) {
        if fs::remove_file(bundle.join(DUE)).is_ok()
            && let Some(hooks) = Self::load(id, bundle)
        {
            for hook in hooks.list(oci::Hooks::poststop) {
                log_failure(log, hooks.run("poststop", hook, "stopped", 0).await);
            }
        }
    }
}

/// Runs one hook. Its streams are memfds, since a daemon that it leaves would hold a pipe open.
async fn run(hook: &Hook, bundle: &Path, state: &str) -> io::Result<()> {
    let file = || memfd_create("hook", MemfdFlags::CLOEXEC).map(File::from);
    let (mut input, mut output) = (file()?, file()?);
    input.write_all(state.as_bytes())?;
    input.rewind()?;

    let mut command = Command::new(hook.path());
    if let Some((name, args)) = hook.args().as_deref().and_then(<[_]>::split_first) {
        command.arg0(name).args(args);
    }
    // As on runc, a hook that sets no environment inherits the runtime's.
    if let Some(env) = hook.env() {
        let env = env.iter().filter_map(|variable| variable.split_once('='));
        command.env_clear().envs(env);
    }
    command.current_dir(bundle).kill_on_drop(true).stdin(input);
    command.stdout(output.try_clone()?);
    command.stderr(output.try_clone()?);

    let seconds = hook.timeout().and_then(|seconds| seconds.try_into().ok());
    let timeout = seconds.map_or(TIMEOUT, Duration::from_secs);
    let cause = match tokio::time::timeout(timeout, command.spawn()?.wait()).await {
        Ok(Ok(status)) if status.success() => return Ok(()),
        Ok(status) => status?.to_string(),
        Err(_) => format!("it did not finish in {timeout:?}"),
    };
    let mut said = Vec::new();
    output.rewind()?;
    output.take(8 << 10).read_to_end(&mut said)?;
    let said = printable(String::from_utf8_lossy(&said).trim());
    Err(io::Error::other(format!("{cause}: {said}")))
}
