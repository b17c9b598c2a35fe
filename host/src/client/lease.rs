//! A lease is a pod's place in its pool's VM. Ending it releases all that the pod had there.
//!
//! If the supervisor dies, the lease starts another and carries on. If the supervisor is slow, a
//! call times out and the lease goes on. Calls are carried out in the order that they were made,
//! even those that have timed out, so a later call can undo an earlier one.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use futures::FutureExt;
use futures::future::BoxFuture;
use slog::{Drain, Duplicate, Level, Logger, o, warn};
use squeezy_logging::log_failure;
use squeezy_protocol::Size;
use squeezy_protocol::agent::AgentClient;
use squeezy_protocol::guest::StreamKind;
use tokio::io::DuplexStream;
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use super::connection::{Connection, Retries, answer, lost};
use super::tunnel::open_session;
use crate::agent::{self, context};
use crate::api::wire::{self, SupervisorClient};
use crate::api::{Added, CpuClaim, Export, NewContainer};
use crate::error::{Context, Error, Result};
use crate::state::{Terms, VmDir};
use crate::{Identity, Pool};

/// An idle VM may stop just as a pod arrives, which closes the connection unanswered.
const JOIN_ATTEMPTS: usize = 4;

/// A call that waits its turn. It returns false if the supervisor died before it had answered.
type Call = Box<dyn Fn(SupervisorClient) -> BoxFuture<'static, bool> + Send>;

pub struct Lease {
    /// The number that the pod goes by in the VM.
    pub pod: u64,
    pub pool: Pool,
    pub agent: AgentClient,
    pub max_memory: Size,
    pub dir: VmDir,
    /// Writes to the VM's log, and warnings to this process's own too.
    pub log: Logger,
    last_session: AtomicU64,
    calls: mpsc::UnboundedSender<Call>,
    keeper: AbortOnDropHandle<()>,
}

/// Holds the lease's connection, and makes the calls on it one at a time.
async fn keep(
    dir: VmDir,
    pod: u64,
    mut connection: Connection,
    mut calls: mpsc::UnboundedReceiver<Call>,
) -> Result<()> {
    let resume = |stream| async move {
        let request = wire::ResumeRequest {
            pod,
            ..Default::default()
        };
        let connection = Connection::new(stream);
        answer(connection.client.resume(context(), &request).await)?;
        Ok(connection)
    };
    loop {
        let mut retries = Retries::default();
        tokio::select! {
            Some(call) = calls.recv() => loop {
                let made = call(connection.client.clone());
                if made.await {
                    break;
                }
                retries.next().await;
                connection = retries.reach(&dir, resume).await?;
            },
            () = connection.closed.cancelled() => connection = retries.reach(&dir, resume).await?,
        }
    }
}

async fn join(identity: &Identity, terms: Terms, name: &str) -> Result<(VmDir, Connection, u64)> {
    let mut error = lost();
    for _ in 0..JOIN_ATTEMPTS {
        let (dir, stream) = VmDir::connect_or_start(identity, terms).await?;
        let connection = Connection::new(stream);
        match agent::in_time(connection.join(name, &identity.plan)).await? {
            Err(symptom @ Error::Unavailable(_)) => error = dir.explain(symptom),
            joined => return Ok((dir, connection, joined?)),
        }
    }
    Err(error)
}

fn reference(container: u64) -> wire::ContainerRef {
    wire::ContainerRef {
        container,
        ..Default::default()
    }
}

impl Lease {
    /// Adds a pod with this name to its pool's VM, which is booted if there is none.
    pub async fn join(identity: Identity, terms: Terms, name: &str) -> Result<Self> {
        let (dir, connection, pod) = join(&identity, terms, name).await?;
        let own = squeezy_logging::root().filter_level(Level::Warning);
        let context = o!("pool" => identity.pool.to_string(), "pod" => name.to_owned());
        let own = Logger::root(own.ignore_res(), o!());
        if identity.plan.emulated {
            let warning = "the VM is emulated, without KVM: it is slow, and no security boundary";
            warn!(own, "{}", warning; &context);
        }
        let log = Logger::root(Duplicate(own, dir.logger()).ignore_res(), context);

        let (calls, queue) = mpsc::unbounded_channel();
        let (keeper, its_log) = (keep(dir.clone(), pod, connection, queue), log.clone());
        let keeper = AbortOnDropHandle::new(tokio::spawn(async move {
            let kept = keeper.await.map_err(|e| e.during("keep the pod's lease"));
            log_failure(&its_log, kept);
        }));
        let agent = agent::connect(open_session(&dir, pod, 0, &log).await?).await;
        Ok(Self {
            pod,
            max_memory: identity.plan.max_memory(),
            pool: identity.pool,
            agent: agent.map_err(|error| dir.explain(error))?,
            dir,
            log,
            last_session: AtomicU64::new(0),
            calls,
            keeper,
        })
    }

    /// Queues a call at once. The future only waits for its answer, and may be dropped.
    fn call<M, T, F, C>(
        &self,
        message: M,
        call: C,
    ) -> impl Future<Output = Result<T>> + use<M, T, F, C>
    where
        M: Clone + Send + 'static,
        T: Send + 'static,
        F: Future<Output = ttrpc::Result<T>> + Send + 'static,
        C: Fn(SupervisorClient, M) -> F + Send + 'static,
    {
        let (sender, mut answers) = mpsc::unbounded_channel();
        // If the keeper has ended, this drops the call and its sender.
        let _ = self.calls.send(Box::new(move |client| {
            let sender = sender.clone();
            let deliver = move |result| match answer(result) {
                Err(Error::Unavailable(_)) => false,
                result => {
                    // The caller may have stopped waiting.
                    let _ = sender.send(result);
                    true
                }
            };
            call(client, message.clone()).map(deliver).boxed()
        }));
        let dir = self.dir.clone();
        async move {
            let result = answers.recv().await.unwrap_or_else(|| Err(lost()));
            result.map_err(|error| dir.explain(error))
        }
    }

    /// Grants a container's memory and exports its files. After an error, it has neither.
    pub async fn add(self: &Arc<Self>, container: NewContainer) -> Result<Added> {
        let request = wire::AddRequest::from(container);
        let mut added = Box::pin(self.call(request, async |client, request| {
            client.add_container(context(), &request).await
        }));
        let error = match agent::in_time(&mut added).await {
            Ok(added) => return added.map(Added::from),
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

    /// Leaves a container only the exports at the guest's paths `kept`, and gives it `added`.
    /// Returns the paths of those, as in [`Added`].
    pub async fn change_exports(
        &self,
        container: u64,
        kept: Vec<String>,
        added: Vec<Export>,
    ) -> Result<Vec<String>> {
        let request = wire::ChangeExportsRequest {
            container,
            kept,
            added: added.into_iter().map(Into::into).collect(),
            ..Default::default()
        };
        let changed = self.call(request, async |client, request| {
            client.change_exports(context(), &request).await
        });
        Ok(agent::in_time(changed).await??.paths)
    }

    /// Sets the limit that the grant must cover. The call is made even if nobody waits for it.
    pub fn resize(
        &self,
        container: u64,
        limit: Option<Size>,
    ) -> impl Future<Output = Result<()>> + use<> {
        let request = wire::ResizeRequest {
            container,
            limit: wire::from_limit(limit),
            ..Default::default()
        };
        done(self.call(request, async |client, request| {
            client.resize_container(context(), &request).await
        }))
    }

    /// Changes what a container asks of the host's CPUs.
    pub async fn claim_cpu(&self, container: u64, claim: CpuClaim) -> Result<()> {
        let request = wire::ClaimCpuRequest {
            container,
            claim: Some(claim.into()).into(),
            ..Default::default()
        };
        done(self.call(request, async |client, request| {
            client.claim_cpu(context(), &request).await
        }))
        .await
    }

    /// Lowers the grant, after the container's last process has exited.
    pub async fn exited(&self, container: u64) -> Result<()> {
        done(self.call(reference(container), async |client, request| {
            client.container_exited(context(), &request).await
        }))
        .await
    }

    /// Removes a container from the guest, and withdraws its files. After an error, it may still be
    /// there.
    pub async fn remove(&self, container: u64) -> Result<()> {
        let removed = done(self.call(reference(container), async |client, request| {
            client.remove_container(context(), &request).await
        }));
        match removed.await {
            // The pod has gone with its lease, or with the VM.
            Err(Error::Lost(_) | Error::Unavailable(_)) => Ok(()),
            removed => removed,
        }
    }

    /// Gives the pod the interfaces of one of the host's network namespaces. In the guest they go
    /// in that of `container`, or else in a new one.
    pub async fn connect(&self, namespace: PathBuf, container: Option<u64>) -> Result<()> {
        let request = wire::ConnectRequest {
            namespace_path: wire::from_path(namespace),
            container: container.unwrap_or_default(),
            ..Default::default()
        };
        done(self.call(request, async |client, request| {
            client.connect_network(context(), &request).await
        }))
        .await
    }

    /// Gives the pod's interfaces back to the host.
    pub async fn disconnect(&self) -> Result<()> {
        done(self.call(wire::Empty::new(), async |client, request| {
            client.disconnect_network(context(), &request).await
        }))
        .await
    }

    /// Ends the lease now, whoever still refers to it.
    pub fn end(&self) {
        self.keeper.abort();
    }

    /// Opens a stream to the agent.
    pub async fn open(&self, kind: StreamKind) -> Result<DuplexStream> {
        let number = self.last_session.fetch_add(1, Relaxed) + 1;
        let mut stream = open_session(&self.dir, self.pod, number, &self.log).await?;
        let opened = agent::in_time(kind.open(&mut stream)).await?;
        let opened = opened.map_err(|error| agent::printable(&error.to_string()));
        opened
            .map(|()| stream)
            .context("open a stream to the guest")
    }
}

/// Waits for an answer that says nothing, up to the timeout.
async fn done(answer: impl Future<Output = Result<wire::Empty>>) -> Result<()> {
    agent::in_time(answer).await?.map(drop)
}
