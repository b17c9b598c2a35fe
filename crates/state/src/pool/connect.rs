//! Connects to a VM's supervisor, and starts one if there is none.
//!
//! A new supervisor inherits its listening socket, so a connection waits in the backlog until the
//! VM is up. No process waits for a supervisor while holding the node's lock.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixListener;
use std::path::PathBuf;
use std::time::Duration;

use slog::warn;
use squeezy_error::{Context, Error, Result, within};
use squeezy_logging::{log_failure, root};
use tokio::net::UnixStream;

use super::lock::{Lock, lock, vms_dir};
use super::spawn;
use crate::{IDENTITY, Identity, SOCKET, VERSION, VmDir};

const BACKLOG_PAUSE: Duration = Duration::from_millis(100);
const BACKLOG_TIMEOUT: Duration = Duration::from_secs(120);

/// The result of one attempt to connect to a live supervisor.
pub enum Dialed {
    Connected(UnixStream),
    /// The supervisor is slow or stopped, and its socket's backlog is full.
    BacklogFull,
}

impl Dialed {
    pub(super) fn stream(self) -> Option<UnixStream> {
        match self {
            Self::Connected(stream) => Some(stream),
            Self::BacklogFull => None,
        }
    }
}

/// Repeats `dial` while it returns `None`, which means a full backlog. No lock is held in between.
pub async fn retry_while_backlog_full<T, F>(dial: impl Fn() -> F) -> Result<T>
where
    F: Future<Output = Result<Option<T>>>,
{
    let dialed = async {
        loop {
            if let Some(dialed) = dial().await? {
                return Ok(dialed);
            }
            tokio::time::sleep(BACKLOG_PAUSE).await;
        }
    };
    within(BACKLOG_TIMEOUT, "the VM", dialed).await?
}

impl VmDir {
    /// Starts a new VM's supervisor. `prepare` may add files, and returns the path of the link.
    pub(super) async fn start(
        identity: &Identity,
        prepare: impl FnOnce(&Self) -> Result<PathBuf>,
        lock: &Lock,
    ) -> Result<(Self, UnixStream)> {
        let dir = tempfile::Builder::new()
            .prefix("")
            .permissions(fs::Permissions::from_mode(0o700))
            .tempdir_in(vms_dir());
        let dir = Self(dir.context("make the VM's directory")?.keep());
        let started = async {
            let link = prepare(&dir)?;
            dir.save(IDENTITY, identity)?;
            std::os::unix::fs::symlink(&dir.0, &link).context("link the pool to its VM")?;
            dir.start_supervisor(lock).await
        };
        let stream = (started.await).inspect_err(|_| log_failure(&root(), dir.remove()))?;
        Ok((dir, stream))
    }

    /// Connects to the supervisor, and replaces it if it has died. If the VM has gone, the error is
    /// [`Error::Lost`], and says why.
    pub async fn connect(&self) -> Result<UnixStream> {
        retry_while_backlog_full(async || Ok(self.revive().await?.stream())).await
    }

    /// Like [`Self::connect`], but does not wait if the supervisor's backlog is full.
    pub async fn revive(&self) -> Result<Dialed> {
        if let Some(dialed) = self.dial().await? {
            return Ok(dialed);
        }
        let dialed = self.connect_or_replace(&lock().await?).await?;
        dialed.ok_or_else(|| self.explain(Error::Lost("lost the VM".into())))
    }

    /// Connects to the supervisor. `None` means that there is none.
    pub async fn connect_if_alive(&self) -> Result<Option<UnixStream>> {
        retry_while_backlog_full(async || match self.dial().await? {
            Some(dialed) => Ok(dialed.stream().map(Some)),
            None => Ok(Some(None)),
        })
        .await
    }

    /// Tries once. `None` means that there is no supervisor.
    async fn dial(&self) -> Result<Option<Dialed>> {
        use ErrorKind::{ConnectionRefused, ConnectionReset, NotFound, WouldBlock};
        match UnixStream::connect(self.file(SOCKET)).await {
            Ok(stream) => Ok(Some(Dialed::Connected(stream))),
            Err(error) => match error.kind() {
                // A reset means that the supervisor died with this connection in its backlog.
                ConnectionRefused | ConnectionReset | NotFound => Ok(None),
                WouldBlock => Ok(Some(Dialed::BacklogFull)),
                _ => Err(error).context("connect to the supervisor"),
            },
        }
    }

    /// Dials the supervisor, or a new one if it has died. `None` means that the VM has gone, or that
    /// only another version's shim can supervise it.
    pub(super) async fn connect_or_replace(&self, lock: &Lock) -> Result<Option<Dialed>> {
        if let Some(dialed) = self.dial().await? {
            return Ok(Some(dialed));
        }
        let replace = async || Ok(Some(Dialed::Connected(self.start_supervisor(lock).await?)));
        // A supervisor that cannot read the VM's identity stops that VM.
        let version = self.header().map(|header| Some(header?.version));
        match version.unwrap_or(Some(VERSION)) {
            Some(VERSION) => {
                warn!(root(), "replacing a dead supervisor"; "vm" => self.name());
                replace().await
            }
            // An older VM with no pod, and no program of its version left. Our supervisor stops it.
            Some(..VERSION) if !self.has_a_live_shim()? => replace().await,
            None if self.0.exists() => self.remove().map(|()| None),
            _ => Ok(None),
        }
    }

    async fn start_supervisor(&self, _: &Lock) -> Result<UnixStream> {
        let socket = self.file(SOCKET);
        // A new VM has no socket to remove. If a stale socket stays, the bind fails.
        let _ = fs::remove_file(&socket);
        let listener = UnixListener::bind(&socket).context("listen for shims")?;
        let stream = UnixStream::connect(&socket).await;
        spawn::supervisor(self, listener)?;
        stream.context("connect to the supervisor")
    }
}
