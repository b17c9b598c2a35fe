//! One ttrpc connection to a supervisor.

use std::time::Duration;

use squeezy_config::VmPlan;
use squeezy_error::{Context, Error, Result};
use squeezy_state::{VERSION, VmDir};
use tokio::net::UnixStream;
use tokio_util::sync::CancellationToken;
use ttrpc::asynchronous::Client;

use crate::agent::context;
use crate::wire::{LeaseCall, SupervisorClient};
use crate::{Request, watched_socket};

/// The linear backoff between attempts: its step, and its maximum.
const BACKOFF: (Duration, Duration) = (Duration::from_millis(20), Duration::from_secs(1));

/// A supervisor's client. The socket closes once this and every clone of `client` are dropped.
pub struct Connection {
    pub(super) client: SupervisorClient,
    pub(super) closed: CancellationToken,
}

impl Connection {
    pub fn new(stream: UnixStream) -> Self {
        let (reader, writer) = stream.into_split();
        let (socket, closed) = watched_socket(reader, writer);
        let client = SupervisorClient::new(Client::new(socket));
        Self { client, closed }
    }

    /// Makes the connection the lease of a new pod, and returns that pod's number.
    pub async fn join(&self, name: &str, plan: &VmPlan) -> Result<u64> {
        let request = Request::Join(name.into(), plan.clone().into());
        serde_json::from_slice(&self.call(&request).await?).context("read the pod's number")
    }

    /// Makes a call on the lease, and returns the answer as JSON.
    pub(super) async fn call(&self, request: &Request) -> Result<Vec<u8>> {
        let mut call = LeaseCall::new();
        call.version = VERSION;
        call.json = serde_json::to_vec(request).context("encode a call to the supervisor")?;
        Ok(answer(self.client.lease(context(), &call).await)?.json)
    }
}

pub(super) fn lost() -> Error {
    Error::Unavailable("lost the VM's supervisor".into())
}

/// Turns the status of a failed call back into the supervisor's error.
pub(super) fn answer<T>(result: ttrpc::Result<T>) -> Result<T> {
    result.map_err(|error| match error {
        ttrpc::Error::RpcStatus(status) => Error::with_code(status.code(), status.message),
        ttrpc::Error::Others(cause) => Error::Failed(cause),
        _ => lost(),
    })
}

/// Counts the attempts that have failed in a row, and pauses longer after each.
#[derive(Default)]
pub(super) struct Retries(u32);

impl Retries {
    pub async fn next(&mut self) {
        tokio::time::sleep((BACKOFF.0 * self.0).min(BACKOFF.1)).await;
        self.0 = self.0.saturating_add(1);
    }

    /// Connects, and has `handshake` make the first exchange. Giving up would end the pod, so this
    /// retries until the VM has gone or a supervisor has answered.
    pub async fn connect<T, F>(
        &mut self,
        dir: &VmDir,
        handshake: impl Fn(UnixStream) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        loop {
            match dir.connect().await {
                Ok(stream) => match handshake(stream).await {
                    Err(Error::Unavailable(_)) => {}
                    result => return result,
                },
                Err(gone @ Error::Lost(_)) => return Err(gone),
                Err(_) => {}
            }
            self.next().await;
        }
    }
}
