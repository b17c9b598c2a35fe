//! The pod's place in its pool's VM. Dropping it releases all that the pod had there.

use serde::de::DeserializeOwned;
use squeezy_protocol::agent::AgentClient;
use squeezy_protocol::frame;
use squeezy_protocol::guest::Channel;
use squeezy_protocol::supervisor::{Hello, Joined, Pool, Purpose, Reply, Request};
use tokio::net::UnixStream;
use tokio::sync::Mutex;

use crate::error::{Context, Error, Result};
use crate::state::{Identity, VmDir};
use crate::{agent, supervisor};

/// An idle VM may stop just as a pod arrives, which closes the connection unanswered. And
/// under emulation, a booting guest may hit a breakpoint that it has already patched out.
const JOIN_ATTEMPTS: usize = 3;

pub struct Lease {
    pub pod: u64,
    pub pool: Pool,
    pub agent: AgentClient,
    pub max_memory: squeezy_protocol::Size,
    dir: VmDir,
    /// `None` once an answer has gone missing, since the next would be mistaken for it.
    supervisor: Mutex<Option<UnixStream>>,
}

async fn exchange<T: DeserializeOwned>(
    stream: &mut UnixStream,
    message: &impl serde::Serialize,
) -> Result<Reply<T>> {
    let exchange = async {
        frame::send(stream, message).await?;
        frame::receive(stream).await
    };
    agent::in_time(exchange)
        .await?
        .context("lost the VM's supervisor")
}

async fn tunnel(dir: &VmDir) -> Result<UnixStream> {
    let mut stream = dir.connect().await?;
    let opened = exchange::<()>(&mut stream, &Hello::from(Purpose::Tunnel)).await?;
    opened.map(|()| stream).map_err(Error::Failed)
}

impl Lease {
    pub async fn join(identity: Identity) -> Result<Self> {
        let mut attempts = 1;
        let (dir, stream, joined) = loop {
            let (dir, mut stream) = VmDir::connect_or_start(&identity, supervisor::start).await?;
            match exchange::<Joined>(&mut stream, &Hello::from(Purpose::Lease)).await {
                Ok(Err(cause))
                    if attempts < JOIN_ATTEMPTS
                        && identity.plan.emulated
                        && cause.contains("Fatal exception") =>
                {
                    log::warn!("trying again: {cause}");
                    attempts += 1;
                }
                Ok(joined) => break (dir, stream, joined.map_err(Error::Failed)?),
                Err(error) if attempts == JOIN_ATTEMPTS => return Err(error),
                Err(_) => attempts += 1,
            }
        };
        if joined.emulated {
            log::warn!(
                "the VM of pool {} is emulated, without KVM: it is slow, and no security boundary",
                identity.pool
            );
        }
        Ok(Self {
            pod: joined.pod,
            max_memory: identity.plan.max_memory(),
            pool: identity.pool,
            agent: agent::connect(tunnel(&dir).await?).await?,
            dir,
            supervisor: Mutex::new(Some(stream)),
        })
    }

    pub async fn request<T: DeserializeOwned>(&self, request: &Request) -> Result<T> {
        let mut slot = self.supervisor.lock().await;
        let lost = || Error::Failed("lost the VM's supervisor".into());
        let mut stream = slot.take().ok_or_else(lost)?;
        let reply = exchange(&mut stream, request).await?;
        *slot = Some(stream);
        reply.map_err(Error::Failed)
    }

    /// Ends the lease now, whoever still refers to it.
    pub async fn end(&self) {
        self.supervisor.lock().await.take();
    }

    pub async fn open(&self, channel: Channel) -> Result<UnixStream> {
        let mut stream = tunnel(&self.dir).await?;
        let opened = agent::in_time(channel.open(&mut stream)).await?;
        let opened = opened.map_err(|error| agent::printable(&error.to_string()));
        opened
            .map(|()| stream)
            .context("open a stream to the guest")
    }
}
