//! Calls to the guest's agent, whose answers may be late, missing or hostile.

use std::time::Duration;

use squeezy_protocol::agent::AgentClient;
use squeezy_protocol::guest::Channel;
use tokio::io::{AsyncRead, AsyncWrite};
use ttrpc::Code;
use ttrpc::asynchronous::{Client, transport::Socket};
use ttrpc::context::Context as CallContext;

use crate::error::{Context, Error, Result};

/// Generous, for a guest that is emulated and busy.
const TIMEOUT: Duration = Duration::from_secs(120);
const MAX_MESSAGE_CHARS: usize = 2000;

pub async fn connect(
    mut stream: impl AsyncRead + AsyncWrite + Unpin + Send + Sync + 'static,
) -> Result<AgentClient> {
    let opened = in_time(Channel::Rpc.open(&mut stream)).await?;
    let opened = opened.map_err(|error| printable(&error.to_string()));
    opened.context("connect to the agent")?;
    Ok(AgentClient::new(Client::new(Socket::new(stream))))
}

/// With no deadline in it: the agent would drop a call that it had half carried out.
pub fn context() -> CallContext {
    CallContext::default()
}

pub async fn in_time<T>(work: impl Future<Output = T>) -> Result<T> {
    let late = |_| Error::Failed(format!("the VM did not answer in {TIMEOUT:?}"));
    tokio::time::timeout(TIMEOUT, work).await.map_err(late)
}

/// For a call that should return promptly.
pub async fn call<T>(call: impl Future<Output = ttrpc::Result<T>>) -> Result<T> {
    in_time(wait(call)).await?
}

/// For a call that returns when something happens.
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

/// Makes the guest's text fit for a log or a terminal.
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
