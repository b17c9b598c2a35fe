//! Connects a container to the host's Unix sockets in its volumes.
//!
//! ```text
//! connect() ─▶ guest's kernel ─▶ agent ─Dial─▶ shim ─▶ dialer ─connect()─▶ server
//!     ╰───────── data ─────────▶ agent ─stream─▶ shim ──────── data ──────▶ server
//! ```

mod callers;
mod dialer;
mod files;

use std::collections::{HashMap, HashSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use oci_spec::runtime::Process;
use parking_lot::Mutex;
use rustix::io::Errno;
use rustix::net::SocketType;
use slog::{Logger, warn};
use squeezy_api::agent::{self, context};
use squeezy_api::client::Lease;
use squeezy_cgroup::Owned;
use squeezy_error::{Error, Result, blocking};
use squeezy_logging::log_failure;
use squeezy_payer::User;
use squeezy_protocol::agent::{Dial, RefuseDialRequest};
use squeezy_protocol::guest::{DIAL_TIMEOUT, StreamKind};
use squeezy_protocol::socket::{self, Frame, Socket};
use tokio::io::AsyncRead;
use tokio::sync::{RwLock, Semaphore};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout};
use tokio_util::task::AbortOnDropHandle;

pub use self::callers::Callers;
use self::dialer::Dialer;
pub use self::files::Volume;
use crate::container::stand_in;

const KEY: &str = "[security] host_sockets";
/// How many users of one container may have connections at a time.
const MAX_DIALERS: usize = 32;
/// Nothing says that a sender of datagrams has gone, so it has a connection only this long after each.
const DATAGRAM_IDLE: Duration = Duration::from_millis(500);
/// How many of a container's connections may be in the making. More wait in the guest.
const MAX_PENDING: usize = 64;
/// The pause before another try, while a server's backlog is full.
const BACKLOG_PAUSE: Duration = Duration::from_millis(20);
/// How long a container's exit waits for a server to take what the container has sent.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(2);
/// How many different warnings a container's sockets may put in the log.
const MAX_WARNINGS: usize = 64;

/// What a container may reach, and as whom.
pub struct Policy {
    /// By the index of each one's mount in the spec.
    pub volumes: HashMap<u32, Volume>,
    pub listed: Vec<PathBuf>,
    pub callers: Mutex<Callers>,
}

impl Policy {
    /// Refuses a volume that is itself a socket, unless the config lists it.
    pub async fn check(self) -> Result<Self> {
        blocking(move || {
            let mut sockets = self.volumes.values().filter(|it| it.open(&it.top).is_ok());
            match sockets.find(|it| !files::is_listed(&it.top, &self.listed)) {
                Some(unlisted) => Err(Error::Invalid(not_listed(&unlisted.top))),
                None => Ok(self),
            }
        })
        .await
    }
}

fn not_listed(path: &Path) -> String {
    format!("the host's socket {path:?} is not under {KEY} in Squeezy's config")
}

struct Relay {
    policy: Policy,
    container: u64,
    lease: Arc<Lease>,
    /// The dialers' cgroup, if the pod has a cgroup on the host.
    cgroup: Option<Owned>,
    dialers: tokio::sync::Mutex<HashMap<User, Arc<Dialer>>>,
    /// Each connection has a read lock until all that the container has sent is with the server.
    sending: RwLock<()>,
    warned: Mutex<HashSet<String>>,
    log: Logger,
}

/// A socket that is connected to a server, and the process that the server takes for its peer.
type Connection = (Socket, Arc<Dialer>);

impl Relay {
    /// Logs a warning once, since a program may try for ever.
    fn warn(&self, text: String) {
        let mut warned = self.warned.lock();
        if warned.len() < MAX_WARNINGS && warned.insert(text.clone()) {
            warn!(self.log, "{}", agent::printable(&text));
        }
    }

    fn refusal(&self, errno: Errno, cause: impl ToString) -> io::Error {
        self.warn(cause.to_string());
        errno.into()
    }

    async fn dialer(&self, user: User) -> io::Result<Arc<Dialer>> {
        let mut dialers = self.dialers.lock().await;
        if let Some(dialer) = dialers.get(&user).filter(|it| it.is_alive()) {
            return Ok(dialer.clone());
        }
        if dialers.len() >= MAX_DIALERS {
            dialers.retain(|_, dialer| Arc::strong_count(dialer) > 1 && dialer.is_alive());
        }
        if dialers.len() >= MAX_DIALERS {
            let cause = format!("the limit is {MAX_DIALERS} users of the host's sockets at a time");
            return Err(self.refusal(Errno::USERS, cause));
        }
        let dialer = Dialer::start(stand_in::program().map_err(io::Error::other)?, &user)?;
        if let Some((cgroup, pid)) = self.cgroup.clone().zip(Some(dialer.pid)) {
            let admit = move || cgroup.make().and_then(|()| cgroup.admit(pid));
            let admitted = tokio::task::spawn_blocking(admit).await?;
            admitted.map_err(|cause| self.refusal(Errno::IO, cause))?;
        }
        Ok(dialers
            .entry(user)
            .insert_entry(dialer.into())
            .get()
            .clone())
    }

    /// Connects to the server that is bound to the dialled path now.
    async fn connect(&self, dial: &Dial) -> io::Result<Connection> {
        let deadline = Instant::now() + DIAL_TIMEOUT / 2;
        let kinds = [SocketType::STREAM, SocketType::DGRAM, SocketType::SEQPACKET];
        let kind = kinds.into_iter().find(|it| it.as_raw() == dial.kind);
        let volume = self.policy.volumes.get(&dial.mount).cloned();
        let (kind, volume) = kind.zip(volume).ok_or(Errno::INVAL)?;
        let (path, is_id_mapped) = (volume.path(&dial.path)?, volume.is_id_mapped);
        let (named, listed) = (path.clone(), self.policy.listed.clone());
        let find = move || match volume.open(&named)? {
            file if files::is_listed(&named, &listed) => Ok(Some(file)),
            file if files::is_bound(&file)? => Ok(None),
            // Programs tell a stale file of their own by this error.
            _ => io::Result::Err(Errno::CONNREFUSED.into()),
        };
        let file = tokio::task::spawn_blocking(find).await??;
        let file = file.ok_or_else(|| self.refusal(Errno::ACCESS, not_listed(&path)))?;

        let user = self.policy.callers.lock().admit(dial);
        let mut user = user.ok_or_else(|| {
            let ids = format!("the uid {} with the gid {}", dial.uid, dial.gid);
            let cause = format!("{path:?} is refused to {ids}, which the container cannot have");
            self.refusal(Errno::PERM, cause)
        })?;
        // Only the guest has the mount by whose owners the permissions go.
        user.overrides_permissions |= is_id_mapped;
        let dialer = self.dialer(user).await?;
        loop {
            match dialer.connect(&file, kind).await {
                Err(full)
                    if full.kind() == io::ErrorKind::WouldBlock && Instant::now() < deadline =>
                {
                    tokio::time::sleep(BACKLOG_PAUSE).await;
                }
                connected => return Ok((connected?, dialer)),
            }
        }
    }

    /// Sends each datagram to the server, or to its successor. If there is none, the guest's socket
    /// closes, and the container's next send fails.
    async fn send_datagrams(
        &self,
        dial: &Dial,
        connection: Connection,
        mut stream: impl AsyncRead + Unpin,
    ) -> io::Result<()> {
        let mut kept = Some(connection);
        loop {
            let mut next = std::pin::pin!(Frame::read(&mut stream));
            let Some(Frame::Data(datagram)) = (match timeout(DATAGRAM_IDLE, &mut next).await {
                Ok(next) => next?,
                Err(_) => {
                    kept = None;
                    next.await?
                }
            }) else {
                return Ok(());
            };
            if let Some((socket, _)) = &kept {
                match socket.send(&datagram).await {
                    Err(error) if socket::is_closed(&error) => {}
                    sent => {
                        sent?;
                        continue;
                    }
                }
            }
            kept.insert(self.connect(dial).await?)
                .0
                .send(&datagram)
                .await?;
        }
    }

    async fn refuse(&self, dial: &Dial, error: &io::Error) {
        let request = RefuseDialRequest {
            container: self.container,
            number: dial.number,
            errno: error.raw_os_error().unwrap_or(libc::EIO),
            ..Default::default()
        };
        // The caller may have gone.
        let _ = agent::call(self.lease.agent.refuse_dial(context(), &request)).await;
    }

    /// Serves one connection to its end. `pending` is dropped once it is made.
    async fn serve(&self, dial: Dial, pending: impl Drop) -> io::Result<()> {
        let (container, number) = (self.container, dial.number);
        let made = async {
            let (connection, sending) = (self.connect(&dial).await?, self.sending.read().await);
            let opened = self.lease.open(StreamKind::Socket { container, number });
            let opened = opened.await.map_err(|it| self.refusal(Errno::MFILE, it));
            Ok((connection, opened?, sending))
        };
        let (connection, stream, sending) = match made.await {
            Ok(made) => made,
            Err(error) => {
                self.refuse(&dial, &error).await;
                return Ok(());
            }
        };
        drop(pending);
        if dial.kind == SocketType::DGRAM.as_raw() {
            return self.send_datagrams(&dial, connection, stream).await;
        }
        connection.0.carry(stream, sending).await
    }

    /// Serves the container's connections, until the guest has removed it.
    async fn run(self: Arc<Self>) {
        let (reference, mut connections) = (self.container.into(), JoinSet::new());
        let pending = Arc::new(Semaphore::new(MAX_PENDING));
        while let Ok(turn) = pending.clone().acquire_owned().await
            && let Ok(dial) = agent::wait(self.lease.agent.next_dial(context(), &reference)).await
        {
            while connections.try_join_next().is_some() {}
            let this = self.clone();
            connections.spawn(async move {
                if let Err(cause) = this.serve(dial, turn).await {
                    this.warn(format!(
                        "a connection to a host's socket has ended: {cause}"
                    ));
                }
            });
        }
        connections.join_all().await;
    }
}

/// A container's connections to the host's sockets. Dropping it ends them.
pub struct Sockets {
    relay: Arc<Relay>,
    task: AbortOnDropHandle<()>,
}

impl Sockets {
    pub fn serve(
        policy: Policy,
        container: u64,
        lease: Arc<Lease>,
        cgroup: Option<Owned>,
        log: Logger,
    ) -> Self {
        let relay = Arc::new(Relay {
            policy,
            container,
            lease,
            cgroup,
            dialers: Default::default(),
            sending: RwLock::default(),
            warned: Mutex::default(),
            log,
        });
        let task = AbortOnDropHandle::new(tokio::spawn(relay.clone().run()));
        Self { relay, task }
    }

    /// Lets an exec's user connect too.
    pub fn admit(&self, process: &Process) {
        self.relay.policy.callers.lock().add(process);
    }

    /// Waits, after the container's exit, until the servers have what it has sent.
    pub async fn drain(&self) {
        let _ = timeout(DRAIN_TIMEOUT, self.relay.sending.write()).await;
    }

    /// Ends the connections and the dialers, and removes their cgroup.
    pub async fn close(&self) {
        self.task.abort();
        let dialers = std::mem::take(&mut *self.relay.dialers.lock().await);
        if let Some(cgroup) = self.relay.cgroup.clone().filter(|_| !dialers.is_empty()) {
            let remove = move || cgroup.remove().map_err(|it| Error::Failed(it.to_string()));
            log_failure(&self.relay.log, blocking(remove).await);
        }
    }
}
