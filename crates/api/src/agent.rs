//! Calls to the guest's agent, whose answers may be late, missing or hostile.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use squeezy_error::{Context, Error, Result, within};
use squeezy_protocol::agent::AgentClient;
use squeezy_protocol::guest::StreamKind;
use tokio::io::{AsyncRead, AsyncWrite};
use ttrpc::Code;
use ttrpc::asynchronous::Client;
use ttrpc::asynchronous::transport::Socket;
use ttrpc::context::Context as CallContext;

/// How long a call to the VM may take. It allows for a guest that is emulated and busy.
const TIMEOUT: Duration = Duration::from_secs(120);
const MAX_MESSAGE_CHARS: usize = 2000;

static ROUND_TRIPS: AtomicU64 = AtomicU64::new(0);

/// Turns a new stream to the agent into an RPC client.
pub async fn connect(
    mut stream: impl AsyncRead + AsyncWrite + Unpin + Send + Sync + 'static,
) -> Result<AgentClient> {
    let opened = in_time(StreamKind::Rpc.open(&mut stream)).await?;
    let opened = opened.map_err(|error| printable(&error.to_string()));
    opened.context("connect to the agent")?;
    Ok(client(stream))
}

/// The RPC client on a stream that the agent has accepted.
pub fn client(stream: impl AsyncRead + AsyncWrite + Unpin + Send + Sync + 'static) -> AgentClient {
    AgentClient::new(Client::new(Socket::new(stream)))
}

/// The ttrpc context for a call. It has no deadline, since ttrpc would drop a half-done handler.
pub fn context() -> CallContext {
    CallContext::default()
}

/// Applies the timeout of a call to any work that waits for the VM.
pub async fn in_time<T>(work: impl Future<Output = T>) -> Result<T> {
    ROUND_TRIPS.fetch_add(1, Relaxed);
    within(TIMEOUT, "the VM", work).await
}

/// How often this process has waited for an answer from the VM or its supervisor.
pub fn round_trips() -> u64 {
    ROUND_TRIPS.load(Relaxed)
}

/// Makes a call that should return promptly.
pub async fn call<T>(call: impl Future<Output = ttrpc::Result<T>>) -> Result<T> {
    in_time(wait(call)).await?
}

/// Makes a call that returns when something happens, and so has no timeout.
pub async fn wait<T>(call: impl Future<Output = ttrpc::Result<T>>) -> Result<T> {
    call.await.map_err(|error| match error {
        ttrpc::Error::RpcStatus(status) => {
            let message = printable(&status.message);
            match status.code() {
                Code::NOT_FOUND => Error::NotFound(message),
                Code::INVALID_ARGUMENT => Error::Invalid(message),
                Code::FAILED_PRECONDITION => Error::Refused(message),
                _ => Error::Failed(message),
            }
        }
        error => Error::Failed(format!("lost the VM: {}", printable(&error.to_string()))),
    })
}

/// Sanitizes text from the guest for a log or a terminal: truncated, with no control characters.
pub fn printable(text: &str) -> String {
    let chars = text.chars().take(MAX_MESSAGE_CHARS);
    let chars = chars.map(|c| if c.is_control() { ' ' } else { c });
    chars.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_guests_text_is_one_short_line() {
        assert_eq!(printable("a\n\x1b[2Jb"), "a  [2Jb");
        assert_eq!(
            printable(&"é".repeat(9999)).chars().count(),
            MAX_MESSAGE_CHARS
        );
    }
}
