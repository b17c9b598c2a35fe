//! The pod's place in its pool's VM. Dropping it releases all that the pod had there.
//!
//! If the supervisor dies, this starts another and carries on. Its users notice only the delay.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use squeezy_protocol::agent::AgentClient;
use squeezy_protocol::guest::Channel;
use squeezy_protocol::session::Session;
use squeezy_protocol::supervisor::{Hello, Joined, Pool, Purpose, Reply, Request};
use squeezy_protocol::{Size, frame};
use tokio::io::{AsyncReadExt, DuplexStream};
use tokio::net::UnixStream;
use tokio::sync::{mpsc, oneshot};
use tokio_util::task::AbortOnDropHandle;

use crate::agent;
use crate::error::{Context, Error, Result, log_failure};
use crate::state::{Identity, VmDir};

/// An idle VM may stop just as a pod arrives, which closes the connection unanswered.
const JOIN_ATTEMPTS: usize = 4;
/// How many supervisors in a row may die on us.
const ATTEMPTS: u32 = 20;
/// Times the number of attempts so far.
const BACKOFF: Duration = Duration::from_millis(20);

type Job = (Value, oneshot::Sender<Reply<Value>>);

pub struct Lease {
    pub pod: u64,
    pub pool: Pool,
    pub agent: AgentClient,
    pub max_memory: Size,
    pub dir: VmDir,
    last_session: AtomicU64,
    jobs: mpsc::UnboundedSender<Job>,
    keeper: AbortOnDropHandle<()>,
}

/// `None` if the supervisor has gone.
async fn exchange<T: DeserializeOwned>(
    stream: &mut UnixStream,
    message: &impl Serialize,
) -> Result<Option<Reply<T>>> {
    let exchange = async {
        frame::send(stream, message).await?;
        frame::receive(stream).await
    };
    match agent::in_time(exchange).await? {
        Err(error) if error.kind() == std::io::ErrorKind::InvalidData => {
            Ok(Some(Err(error.to_string())))
        }
        reply => Ok(reply.ok()),
    }
}

fn keeps_dying<T>() -> Result<T> {
    let cause = format!("lost the VM's supervisor {ATTEMPTS} times in a row");
    Err(Error::Failed(cause))
}

/// For a purpose that is answered with `()`.
async fn connect(dir: &VmDir, purpose: Purpose) -> Result<UnixStream> {
    let hello = Hello::from(purpose);
    for attempt in 0..ATTEMPTS {
        let mut stream = dir.connect().await?;
        if let Some(reply) = exchange::<()>(&mut stream, &hello).await? {
            return reply.map(|()| stream).map_err(Error::Failed);
        }
        tokio::time::sleep(BACKOFF * attempt).await;
    }
    keeps_dying()
}

/// Holds the lease's connection, and makes the requests on it one at a time.
async fn keep(
    dir: VmDir,
    pod: u64,
    mut stream: UnixStream,
    mut jobs: mpsc::UnboundedReceiver<Job>,
) -> Result<()> {
    let (mut pending, mut failures) = (None::<Job>, 0);
    while failures < ATTEMPTS {
        if pending.is_none() {
            failures = 0;
            tokio::select! {
                Some(job) = jobs.recv() => pending = Some(job),
                // The supervisor never speaks unasked.
                _ = stream.read_u8() => {}
            }
        }
        if let Some((request, _)) = &pending
            && let Some(reply) = exchange(&mut stream, request).await?
        {
            pending.take().map(|(_, answer)| answer.send(reply));
            continue;
        }
        failures += 1;
        stream = connect(&dir, Purpose::Resume { pod }).await?;
    }
    keeps_dying()
}

async fn open_session(dir: &VmDir, pod: u64, number: u64) -> Result<DuplexStream> {
    let (mut session, local) = Session::new();
    let (dir, mut tunnel) = (dir.clone(), connect(dir, Purpose::Tunnel).await?);
    // However this ends, the local end's user sees the stream end.
    tokio::spawn(async move {
        let mut failures = 0;
        while failures < ATTEMPTS {
            let before = session.frames_heard();
            let channel = Channel::Session {
                pod,
                number,
                heard: before > 0,
            };
            if frame::send(&mut tunnel, &channel).await.is_ok() && session.run(tunnel).await.is_ok()
            {
                break;
            }
            failures = if session.frames_heard() > before {
                1
            } else {
                failures + 1
            };
            tokio::time::sleep(BACKOFF * failures).await;
            tunnel = connect(&dir, Purpose::Tunnel).await.ok()?;
        }
        Some(())
    });
    Ok(local)
}

async fn join(identity: &Identity) -> Result<(VmDir, UnixStream, Joined)> {
    let mut cause = String::new();
    for _ in 0..JOIN_ATTEMPTS {
        let (dir, mut stream) = VmDir::connect_or_start(identity).await?;
        cause = match exchange(&mut stream, &Hello::from(Purpose::Lease)).await? {
            Some(Ok(joined)) => return Ok((dir, stream, joined)),
            Some(Err(cause)) => return Err(Error::Failed(cause)),
            None => (dir.explain(Error::Failed("lost the VM's supervisor".into()))).to_string(),
        };
    }
    Err(Error::Failed(cause))
}

impl Lease {
    pub async fn join(identity: Identity) -> Result<Self> {
        let (dir, stream, Joined { pod, emulated }) = join(&identity).await?;
        if emulated {
            log::warn!(
                "the VM of pool {} is emulated, without KVM: it is slow, and no security boundary",
                identity.pool
            );
        }
        let (jobs, queue) = mpsc::unbounded_channel();
        let keeper = keep(dir.clone(), pod, stream, queue);
        let keeper = AbortOnDropHandle::new(tokio::spawn(async { log_failure(keeper.await) }));
        let agent = agent::connect(open_session(&dir, pod, 0).await?).await;
        Ok(Self {
            pod,
            max_memory: identity.plan.max_memory(),
            pool: identity.pool,
            agent: agent.map_err(|error| dir.explain(error))?,
            dir,
            last_session: AtomicU64::new(0),
            jobs,
            keeper,
        })
    }

    pub async fn request<T: DeserializeOwned>(&self, request: &Request) -> Result<T> {
        let (answer, reply) = oneshot::channel();
        let request = serde_json::to_value(request).context("describe a request")?;
        let _ = self.jobs.send((request, answer));
        let reply = reply
            .await
            .unwrap_or_else(|_| Err("lost the VM's supervisor".into()));
        let reply = reply.map_err(|cause| self.dir.explain(Error::Failed(cause)))?;
        serde_json::from_value(reply).context("read the supervisor's answer")
    }

    /// Ends the lease now, whoever still refers to it.
    pub fn end(&self) {
        self.keeper.abort();
    }

    pub async fn open(&self, channel: Channel) -> Result<DuplexStream> {
        let number = self.last_session.fetch_add(1, Relaxed) + 1;
        let mut stream = open_session(&self.dir, self.pod, number).await?;
        let opened = agent::in_time(channel.open(&mut stream)).await?;
        let opened = opened.map_err(|error| agent::printable(&error.to_string()));
        opened
            .map(|()| stream)
            .context("open a stream to the guest")
    }
}
