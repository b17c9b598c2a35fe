//! Errors, each with the status that the task API gives it.

use std::fmt::Display;

use squeezy_protocol::limits::Limit;
use ttrpc::Code;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    Exists(String),
    #[error("{0}")]
    Invalid(String),
    /// Right in itself, but not in this state.
    #[error("{0}")]
    Refused(String),
    /// A field that Squeezy cannot honour, and why.
    #[error("{0} is not supported: {1}")]
    Unsupported(String, &'static str),
    #[error("{0}")]
    Failed(String),
}

pub type Result<T> = std::result::Result<T, Error>;

impl From<Error> for ttrpc::Error {
    fn from(error: Error) -> Self {
        let code = match error {
            Error::NotFound(_) => Code::NOT_FOUND,
            Error::Exists(_) => Code::ALREADY_EXISTS,
            Error::Invalid(_) | Error::Unsupported(..) => Code::INVALID_ARGUMENT,
            Error::Refused(_) => Code::FAILED_PRECONDITION,
            Error::Failed(_) => Code::UNKNOWN,
        };
        Self::RpcStatus(ttrpc::get_status(code, error))
    }
}

impl From<Limit> for Error {
    fn from(limit: Limit) -> Self {
        Self::Refused(limit.to_string())
    }
}

impl From<squeezy_config::Error> for Error {
    fn from(error: squeezy_config::Error) -> Self {
        Self::Invalid(error.to_string())
    }
}

pub trait Context<T> {
    /// Says what was being done.
    fn context(self, doing: impl Display) -> Result<T>;
}

impl<T, E: Display> Context<T> for std::result::Result<T, E> {
    fn context(self, doing: impl Display) -> Result<T> {
        self.map_err(|error| Error::Failed(format!("{doing}: {error}")))
    }
}

/// For a step of a teardown: the others must run whatever happens to it.
pub fn log_failure<T>(result: Result<T>) {
    if let Err(error) = result {
        log::warn!("{error}");
    }
}
