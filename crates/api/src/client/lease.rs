//! A lease is a shim's connection to its supervisor. Closing it releases the pod's resources.
//!
//! If the supervisor dies, the lease starts a new supervisor and resumes. If the supervisor is
//! slow, a call times out but the lease stays. Calls run in the order that they were made, even
//! after a timeout, so a later call can undo an earlier call.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use serde::de::DeserializeOwned;
use slog::{Drain, Duplicate, Level, Logger, o, warn};
use squeezy_error::{Context, Error, Result};
use squeezy_logging::log_failure;
use squeezy_protocol::agent::AgentClient;
use squeezy_protocol::guest::StreamKind;
use squeezy_state::counters::Event;
use squeezy_state::{Identity, Pool, PoolPolicy, VmDir};
use squeezy_util::Size;
use tokio::io::DuplexStream;
use tokio::sync::{mpsc, oneshot};
use tokio_util::task::AbortOnDropHandle;

use super::connection::{Connection, Retries, lost};
use super::tunnel::open_session;
use crate::{Added, NewContainer, Request, agent};

/// An idle VM may stop just as a pod arrives, which closes the connection unanswered.
const JOIN_ATTEMPTS: usize = 4;

/// A queued request, and the channel for its answer.
type Call = (Request, oneshot::Sender<Result<Vec<u8>>>);

pub struct Lease {
    /// The pod's number in the VM.
    pub pod: u64,
    pub pool: Pool,
    pub agent: AgentClient,
    pub max_memory: Size,
    pub dir: VmDir,
    /// Writes to the VM's log. Warnings also go to this process's own log.
    pub log: Logger,
    last_session: AtomicU64,
    calls: mpsc::UnboundedSender<Call>,
    task: AbortOnDropHandle<()>,
}

/// Holds the lease's connection, and makes the calls on it one at a time.
async fn run_connection(
    dir: VmDir,
    pod: u64,
    mut connection: Connection,
    mut calls: mpsc::UnboundedReceiver<Call>,
) -> Result<()> {
    let resume = |stream| async move {
        let connection = Connection::new(stream);
        let resumed = connection.call(&Request::Resume(pod)).await;
        resumed.map(|_| connection)
    };
    loop {
        let mut retries = Retries::default();
        tokio::select! {
            Some((request, caller)) = calls.recv() => loop {
                match connection.call(&request).await {
                    Err(Error::Unavailable(_)) => retries.next().await,
                    // The caller may have stopped waiting.
                    answer => break drop(caller.send(answer)),
                }
                connection = retries.connect(&dir, resume).await?;
            },
            () = connection.closed.cancelled() => connection = retries.connect(&dir, resume).await?,
        }
    }
}

async fn join(
    identity: &Identity,
    policy: PoolPolicy,
    name: &str,
) -> Result<(VmDir, Connection, u64)> {
    let mut error = lost();
    for _ in 0..JOIN_ATTEMPTS {
        let (dir, stream) = VmDir::connect_or_start(identity, policy).await?;
        let connection = Connection::new(stream);
        match agent::in_time(connection.join(name, &identity.plan)).await? {
            Err(symptom @ Error::Unavailable(_)) => error = dir.explain(symptom),
            joined => return Ok((dir, connection, joined?)),
        }
    }
    Err(error)
}

async fn open_stream(
    dir: &VmDir,
    (pod, number): (u64, u64),
    log: &Logger,
    kind: StreamKind,
) -> Result<DuplexStream> {
    let opened = agent::in_time(async {
        let mut stream = open_session(dir, pod, number, log).await?;
        let opened = kind.open(&mut stream).await;
        let opened = opened.map_err(|error| agent::printable(&error.to_string()));
        opened
            .context("open a stream to the guest")
            .map(|()| stream)
    });
    opened.await?
}

impl Lease {
    /// Adds a pod with this name to its pool's VM, which is booted if there is none.
    pub async fn join(identity: Identity, policy: PoolPolicy, name: &str) -> Result<Self> {
        let (dir, connection, pod) = join(&identity, policy, name).await?;
        let own = squeezy_logging::root().filter_level(Level::Warning);
        let context = o!("pool" => identity.pool.to_string(), "pod" => name.to_owned());
        let own = Logger::root(own.ignore_res(), o!());
        if identity.plan.emulated {
            let warning = "the VM is emulated, without KVM: it is slow, and no security boundary";
            warn!(own, "{}", warning; &context);
        }
        let log = Logger::root(Duplicate(own, dir.logger()).ignore_res(), context);

        let (calls, queue) = mpsc::unbounded_channel();
        let (task, task_log) = (
            run_connection(dir.clone(), pod, connection, queue),
            log.clone(),
        );
        let task = AbortOnDropHandle::new(tokio::spawn(async move {
            let kept = task.await.context("keep the pod's lease");
            log_failure(&task_log, kept);
        }));
        let agent = open_stream(&dir, (pod, 0), &log, StreamKind::Rpc).await;
        Ok(Self {
            pod,
            max_memory: identity.plan.max_memory(),
            pool: identity.pool,
            agent: agent::client(agent.map_err(|error| dir.explain(error))?),
            dir,
            log,
            last_session: AtomicU64::new(0),
            calls,
            task,
        })
    }

    /// Queues a call at once. The future only waits for the answer, and may be dropped.
    fn queue<T: DeserializeOwned>(
        &self,
        request: Request,
    ) -> impl Future<Output = Result<T>> + use<T> {
        let ((caller, answer), dir) = (oneshot::channel(), self.dir.clone());
        // If the connection task has ended, this drops the call and its sender.
        let _ = self.calls.send((request, caller));
        async move {
            let answer = answer.await.unwrap_or_else(|_| Err(lost()));
            let json = answer.map_err(|error| dir.explain(error))?;
            serde_json::from_slice(&json).context("read the supervisor's answer")
        }
    }

    /// Queues a call, with a timeout. `T` is the type of the request's answer.
    pub fn ask<T: DeserializeOwned>(
        &self,
        request: Request,
    ) -> impl Future<Output = Result<T>> + use<T> {
        let answer = self.queue(request);
        async { agent::in_time(answer).await? }
    }

    /// [`Self::ask`] for a call whose answer is `()`.
    pub fn call(&self, request: Request) -> impl Future<Output = Result<()>> + use<> {
        self.ask(request)
    }

    /// Has the supervisor add an event to the node's counters, without waiting for the answer.
    pub fn count(&self, event: Event) {
        drop(self.queue::<()>(Request::Count(event)));
    }

    /// Grants a container's memory and exports its files. After an error, neither remains.
    pub async fn add(self: &Arc<Self>, container: NewContainer) -> Result<Added> {
        let mut added = Box::pin(self.queue::<Added>(Request::Add(container)));
        let error = match agent::in_time(&mut added).await {
            Ok(added) => return added,
            Err(error) => error,
        };
        let lease = Arc::downgrade(self);
        tokio::spawn(async move {
            if let (Ok(late), Some(lease)) = (added.await, lease.upgrade()) {
                log_failure(&lease.log, lease.remove(late.container).await);
            }
        });
        Err(error)
    }

    /// Removes a container. After an error, the container may still be there.
    pub async fn remove(&self, container: u64) -> Result<()> {
        match self.call(Request::Remove(container)).await {
            // The pod has gone with its lease, or with the VM.
            Err(Error::Lost(_) | Error::Unavailable(_)) => Ok(()),
            removed => removed,
        }
    }

    /// Closes the lease now, even if other references to it remain.
    pub fn end(&self) {
        self.task.abort();
    }

    /// Opens a stream to the agent.
    pub async fn open(&self, kind: StreamKind) -> Result<DuplexStream> {
        let number = self.last_session.fetch_add(1, Relaxed) + 1;
        open_stream(&self.dir, (self.pod, number), &self.log, kind).await
    }
}
