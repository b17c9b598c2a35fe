//! The errors of the host's programs. Each kind has a status code, which it keeps on its way from
//! the supervisor through the shim to containerd's client.

use std::fmt::Display;
use std::time::Duration;

use ttrpc::Code;

use crate::config;
use crate::limits::Limit;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    Exists(String),
    #[error("{0}")]
    Invalid(String),
    /// A valid request that cannot be met in the present state, such as a full VM or host. The
    /// code is not `RESOURCE_EXHAUSTED`, which containerd 1 would turn into `UNKNOWN`.
    #[error("{0}")]
    Refused(String),
    /// A field that Squeezy cannot honour, and why.
    #[error("{0} is not supported: {1}")]
    Unsupported(String, &'static str),
    /// There was no answer in time. The request may yet be carried out.
    #[error("{0}")]
    TimedOut(String),
    /// The supervisor has died, or is stopping.
    #[error("{0}")]
    Unavailable(String),
    /// The VM is dead, or something that it cannot do without is gone for good.
    #[error("{0}")]
    Lost(String),
    #[error("{0}")]
    Failed(String),
}

pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    fn code(&self) -> Code {
        match self {
            Self::NotFound(_) => Code::NOT_FOUND,
            Self::Exists(_) => Code::ALREADY_EXISTS,
            Self::Invalid(_) | Self::Unsupported(..) => Code::INVALID_ARGUMENT,
            Self::Refused(_) => Code::FAILED_PRECONDITION,
            Self::TimedOut(_) => Code::DEADLINE_EXCEEDED,
            Self::Unavailable(_) => Code::UNAVAILABLE,
            Self::Lost(_) => Code::DATA_LOSS,
            Self::Failed(_) => Code::UNKNOWN,
        }
    }

    pub(crate) fn with_code(code: Code, message: String) -> Self {
        match code {
            Code::NOT_FOUND => Self::NotFound(message),
            Code::ALREADY_EXISTS => Self::Exists(message),
            Code::INVALID_ARGUMENT => Self::Invalid(message),
            Code::FAILED_PRECONDITION => Self::Refused(message),
            Code::DEADLINE_EXCEEDED => Self::TimedOut(message),
            Code::UNAVAILABLE => Self::Unavailable(message),
            Code::DATA_LOSS => Self::Lost(message),
            _ => Self::Failed(message),
        }
    }

    /// Says what was being done, and keeps the status code.
    pub fn during(self, doing: impl Display) -> Self {
        Self::with_code(self.code(), format!("{doing}: {self}"))
    }
}

impl From<Error> for ttrpc::Error {
    fn from(error: Error) -> Self {
        Self::RpcStatus(ttrpc::get_status(error.code(), error))
    }
}

impl From<Limit> for Error {
    fn from(limit: Limit) -> Self {
        Self::Refused(limit.to_string())
    }
}

impl From<config::Error> for Error {
    fn from(error: config::Error) -> Self {
        Self::Invalid(error.to_string())
    }
}

pub trait Context<T> {
    /// Turns any error into [`Error::Failed`], and says what was being done.
    fn context(self, doing: impl Display) -> Result<T>;
}

impl<T, E: Display> Context<T> for std::result::Result<T, E> {
    fn context(self, doing: impl Display) -> Result<T> {
        self.map_err(|error| Error::Failed(format!("{doing}: {error}")))
    }
}

/// Gives up on `work` after `timeout`. `who` is the party that was too slow.
pub async fn within<T>(timeout: Duration, who: &str, work: impl Future<Output = T>) -> Result<T> {
    let late = |_| Error::TimedOut(format!("{who} did not answer in {timeout:?}"));
    tokio::time::timeout(timeout, work).await.map_err(late)
}

/// Runs `work` on another thread, where a slow system call holds up only its caller.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let done = tokio::task::spawn_blocking(work).await;
    done.context("a thread failed")?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_comes_back_from_its_status() {
        use Error::*;
        for kind in [
            NotFound,
            Exists,
            Invalid,
            Refused,
            TimedOut,
            Unavailable,
            Lost,
            Failed,
        ] {
            assert_eq!(kind("b".into()).during("a"), kind("a: b".into()));
        }
    }
}
