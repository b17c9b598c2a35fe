//! How a shim finds its pool's supervisor, or starts one.
//!
//! A new supervisor is given its listening socket, so a connection waits in the queue until the
//! VM is up. Nothing waits for a supervisor while it holds the node's lock.

use std::collections::HashSet;
use std::fs::{self, DirBuilder};
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::time::Duration;

use sha2::{Digest, Sha256};
use slog::warn;
use squeezy_logging::{log_failure, root};
use tokio::net::UnixStream;

use super::lock::Lock;
use super::{IDENTITY, SOCKET, STATE_DIR, VMS_DIR, VmDir, read_only, spares, spawn};
use crate::error::{Context, Error, Result};
use crate::{Identity, Pool, VERSION, agent};

const LOCK_TIMEOUT: Duration = Duration::from_secs(60);
const QUEUE_PAUSE: Duration = Duration::from_millis(100);

/// What the config allows a tenant whose pod needs a new VM.
#[derive(Clone, Copy)]
pub struct Terms {
    pub most_pools: usize,
    pub takes_spares: bool,
}

/// What comes of one try at a supervisor that is alive.
pub enum Dialed {
    Connected(UnixStream),
    /// It is slow or stopped, and as many clients wait as its socket can hold.
    QueueFull,
}

impl Dialed {
    fn stream(self) -> Option<UnixStream> {
        match self {
            Self::Connected(stream) => Some(stream),
            Self::QueueFull => None,
        }
    }
}

/// Repeats `dial` for as long as it finds a supervisor's queue full. No lock is held in between.
async fn once_there_is_room<T, F>(dial: impl Fn() -> F) -> Result<T>
where
    F: Future<Output = Result<Option<T>>>,
{
    let dialed = async {
        loop {
            if let Some(dialed) = dial().await? {
                return Ok(dialed);
            }
            tokio::time::sleep(QUEUE_PAUSE).await;
        }
    };
    agent::in_time(dialed).await?
}

fn pools_dir() -> PathBuf {
    Path::new(STATE_DIR).join("pools")
}

fn vms_dir() -> PathBuf {
    Path::new(STATE_DIR).join(VMS_DIR)
}

/// The path of the link to the VM that pods with this identity join.
fn link_of(identity: &Identity) -> Result<PathBuf> {
    let mut identity = identity.clone();
    identity.config = None;
    let json = serde_json::to_vec(&identity).context("describe the VM")?;
    Ok(pools_dir().join(&format!("{:x}", Sha256::digest(json))[..32]))
}

/// The path of the link that a spare has for as long as a pool may take it.
pub(super) fn link_of_spare(vm: &VmDir) -> PathBuf {
    pools_dir().join(format!("spare-{}", vm.name()))
}

/// Takes the lock that is held to start a supervisor, and to make or remove a VM's directory.
pub(super) async fn lock() -> Result<Lock> {
    let mut private = DirBuilder::new();
    private.recursive(true).mode(0o700);
    let made = private
        .create(vms_dir())
        .and_then(|()| private.create(pools_dir()))
        .and_then(|()| private.create(read_only::dir()));
    made.context(format_args!("make {STATE_DIR}"))?;
    Lock::take(&pools_dir(), LOCK_TIMEOUT).await
}

/// Refuses a new pool to a tenant whose annotations have made `most`. The pool without one always
/// has a place, and a pool's VMs that drain do not count apart.
fn require_place(pool: &Pool, most: usize, _: &Lock) -> Result<()> {
    let (tenant, vms) = (pool.tenant(), VmDir::live().context("list the VMs")?);
    let pools = vms.iter().filter_map(|vm| Some(vm.header().ok()??.pool));
    let splits = pools.filter(|other| other.tenant() == tenant);
    let splits = HashSet::<_>::from_iter(splits.filter_map(|other| other.split));
    if (pool.split.as_ref()).is_none_or(|split| splits.len() < most || splits.contains(split)) {
        return Ok(());
    }
    Err(Error::Refused(format!(
        "the pool {pool} would be one too many: the limit is {most} for a namespace's annotations \
         ([security] vms_per_namespace)"
    )))
}

/// Moves to `link` the pool's VM from before an edit of the config, if that edit needs no boot.
fn relink(identity: &Identity, link: &Path, _: &Lock) -> Result<Option<VmDir>> {
    let mut vms = VmDir::live().context("list the VMs")?;
    vms.retain(|vm| vm.identity().is_ok_and(|its| its.can_become(identity)));
    let Some((old, vm)) = vms.into_iter().find_map(|vm| Some((vm.link().ok()??, vm))) else {
        return Ok(None);
    };
    fs::rename(old, link).context("link the pool to its VM")?;
    Ok(Some(vm))
}

impl VmDir {
    /// Connects to the supervisor of the VM that has this identity or can take it on. If there is
    /// none, takes a spare or starts one.
    pub async fn connect_or_start(identity: &Identity, terms: Terms) -> Result<(Self, UnixStream)> {
        once_there_is_room(async || Self::find_or_start(identity, terms).await).await
    }

    /// Returns `None` if the supervisor's queue is full.
    async fn find_or_start(
        identity: &Identity,
        terms: Terms,
    ) -> Result<Option<(Self, UnixStream)>> {
        let link = link_of(identity)?;
        let lock = lock().await?;
        let linked = fs::read_link(&link).map(|dir| Ok(Some(Self(dir))));
        if let Some(dir) = linked.unwrap_or_else(|_| relink(identity, &link, &lock))? {
            match dir.connect_or_replace(&lock).await? {
                Some(dialed) => return Ok(dialed.stream().map(|stream| (dir, stream))),
                None => fs::remove_file(&link).context("remove a dead VM's link")?,
            }
        }
        // Nobody else would notice the death of an empty VM's supervisor.
        for other in Self::live().context("list the VMs")? {
            log_failure(&root(), other.connect_or_replace(&lock).await);
        }
        require_place(&identity.pool, terms.most_pools, &lock)?;
        if terms.takes_spares
            && let Some(dir) = spares::take(identity, &link, &lock)?
        {
            match dir.connect_or_replace(&lock).await? {
                Some(dialed) => return Ok(dialed.stream().map(|stream| (dir, stream))),
                None => fs::remove_file(&link).context("remove a dead VM's link")?,
            }
        }
        Self::start(identity, |_| Ok(link), &lock).await.map(Some)
    }

    /// Starts a new VM's supervisor. `prepare` may add to its directory, and names its link.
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
        once_there_is_room(async || Ok(self.revive().await?.stream())).await
    }

    /// The same, but it never waits for the supervisor.
    pub async fn revive(&self) -> Result<Dialed> {
        if let Some(dialed) = self.dial().await? {
            return Ok(dialed);
        }
        let dialed = self.connect_or_replace(&lock().await?).await?;
        dialed.ok_or_else(|| self.explain(Error::Lost("lost the VM".into())))
    }

    /// Connects to the supervisor. `None` means that there is none.
    pub async fn connect_if_alive(&self) -> Result<Option<UnixStream>> {
        once_there_is_room(async || match self.dial().await? {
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
                // A reset comes from one that has died with this connection in its queue.
                ConnectionRefused | ConnectionReset | NotFound => Ok(None),
                WouldBlock => Ok(Some(Dialed::QueueFull)),
                _ => Err(error).context("connect to the supervisor"),
            },
        }
    }

    /// Dials the supervisor, or a new one if it has died. `None` means that the VM has gone, or that
    /// only another version's shim can supervise it.
    async fn connect_or_replace(&self, lock: &Lock) -> Result<Option<Dialed>> {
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
            // It has no pod, and no program of its version is left. Our supervisor will stop it.
            Some(..VERSION) if !self.has_a_live_shim()? => replace().await,
            None if self.0.exists() => self.remove().map(|()| None),
            _ => Ok(None),
        }
    }

    async fn start_supervisor(&self, _: &Lock) -> Result<UnixStream> {
        let socket = self.file(SOCKET);
        // A new VM has none to remove. If an old one stays, the next line fails.
        let _ = fs::remove_file(&socket);
        let listener = UnixListener::bind(&socket).context("listen for shims")?;
        let stream = UnixStream::connect(&socket).await;
        spawn::supervisor(self, listener)?;
        stream.context("connect to the supervisor")
    }

    /// The link by which new pods find this VM. A VM that has none is draining.
    fn link(&self) -> Result<Option<PathBuf>> {
        let doing = "find the pool's link";
        for entry in fs::read_dir(pools_dir()).context(doing)? {
            let link = entry.context(doing)?.path();
            match fs::read_link(&link) {
                Ok(target) if target == self.0 => return Ok(Some(link)),
                Err(error) if error.kind() != ErrorKind::NotFound => {
                    return Err(error).context(doing);
                }
                _ => {}
            }
        }
        Ok(None)
    }

    fn unlink(&self, _: &Lock) -> Result<()> {
        let removed = self.link()?.map_or(Ok(()), fs::remove_file);
        removed.context("remove the pool's link")
    }

    /// Whether new pods of its pool come to this VM.
    pub fn is_in_pool(&self) -> Result<bool> {
        Ok(self.link()?.is_some())
    }

    /// Removes the VM's link, so that the pool's next pod starts another VM.
    pub async fn leave_pool(&self) -> Result<()> {
        self.unlink(&lock().await?)
    }

    /// Removes the directory of a VM that has stopped.
    pub async fn retire(&self) -> Result<()> {
        let lock = lock().await?;
        self.unlink(&lock)?;
        self.remove()
    }
}
