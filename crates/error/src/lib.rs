//! The error type of the shim, the supervisor and the agent. Each kind has a gRPC status code, which
//! an error keeps on its way to containerd's client.

use std::fmt::Display;
use std::io;
use std::time::Duration;

use ttrpc::Code;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub enum Error {
    NotFound(String),
    Exists(String),
    Invalid(String),
    /// A valid request that cannot be met in the present state, such as a full VM or host. The
    /// code is not `RESOURCE_EXHAUSTED`, which containerd 1 would turn into `UNKNOWN`.
    Refused(String),
    /// There was no answer in time. The request may yet be carried out.
    TimedOut(String),
    /// The supervisor has died, or is stopping.
    Unavailable(String),
    /// The VM is dead, or a file or process that the VM needs is gone for good.
    Lost(String),
    Failed(String),
}

pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    /// The error for a setting that Squeezy cannot honour.
    pub fn unsupported(field: impl Display, why: &str) -> Self {
        Self::Invalid(format!("{field} is not supported: {why}"))
    }

    fn code(&self) -> Code {
        match self {
            Self::NotFound(_) => Code::NOT_FOUND,
            Self::Exists(_) => Code::ALREADY_EXISTS,
            Self::Invalid(_) => Code::INVALID_ARGUMENT,
            Self::Refused(_) => Code::FAILED_PRECONDITION,
            Self::TimedOut(_) => Code::DEADLINE_EXCEEDED,
            Self::Unavailable(_) => Code::UNAVAILABLE,
            Self::Lost(_) => Code::DATA_LOSS,
            Self::Failed(_) => Code::UNKNOWN,
        }
    }

    pub fn with_code(code: Code, message: String) -> Self {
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
}

impl From<Error> for ttrpc::Error {
    fn from(error: Error) -> Self {
        Self::RpcStatus(ttrpc::get_status(error.code(), error))
    }
}

/// Prefixes an error with the operation that failed.
pub trait Context<T, E> {
    /// An [`Error`] keeps its status code. Any other error becomes [`Error::Failed`], with each of
    /// its causes once.
    fn context(self, doing: impl Display) -> Result<T>
    where
        E: Into<Box<dyn std::error::Error>>;

    /// Like `context`, but keeps the [`io::ErrorKind`] for callers that match on it.
    fn io_context(self, doing: impl Display) -> io::Result<T>
    where
        E: Into<io::Error>;
}

impl<T, E> Context<T, E> for std::result::Result<T, E> {
    fn context(self, doing: impl Display) -> Result<T>
    where
        E: Into<Box<dyn std::error::Error>>,
    {
        self.map_err(|error| {
            let error = error.into();
            let mut text = format!("{doing}: {error}");
            for cause in std::iter::successors(error.source(), |cause| cause.source()) {
                if !text.contains(&cause.to_string()) {
                    text = format!("{text}: {cause}");
                }
            }
            let code = error.downcast_ref().map_or(Code::UNKNOWN, Error::code);
            Error::with_code(code, text)
        })
    }

    fn io_context(self, doing: impl Display) -> io::Result<T>
    where
        E: Into<io::Error>,
    {
        self.map_err(E::into)
            .map_err(|error| io::Error::new(error.kind(), format!("{doing}: {error}")))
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

/// Runs `work` to its end in a task of its own. ttrpc drops a handler's future when the call's deadline
/// passes or its connection closes, which would leave a change half done.
pub async fn uncancelled<T: Send + 'static>(
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> Result<T> {
    tokio::spawn(work).await.context("a task failed")?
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
            assert_eq!(
                Err::<(), _>(kind("b".into())).context("a"),
                Err(kind("a: b".into()))
            );
        }
    }
}
