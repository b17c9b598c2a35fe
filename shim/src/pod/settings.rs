//! The config that a pod's containers are made by.

use std::path::PathBuf;
use std::sync::Arc;

use containerd_shim_protos::api::CreateTaskRequest;
use squeezy_config::Config;
use squeezy_error::{Error, Result};
use squeezy_state::counters::{Event, count};

use super::options;

#[derive(Clone)]
pub struct Settings {
    /// The file that the runtime's options name. `None` is the default file.
    pub path: Option<PathBuf>,
    pub config: Arc<Config>,
    /// What is wrong with the file now, if `config` is from an earlier read.
    pub error: Option<Error>,
}

impl Settings {
    /// Reads the file for a new container. If it is invalid, a running pod keeps its `last` settings,
    /// and a new pod is refused.
    pub fn read(request: &CreateTaskRequest, last: Option<&Self>) -> Result<Self> {
        // For a container in a user namespace, CRI may send runc's options in place of ours.
        let path = options::config_path(request.options.as_ref())?;
        let path = path.or_else(|| last?.path.clone());
        let (config, error) = match (Config::load(path.as_deref()), last) {
            (Ok(config), _) => (config.into(), None),
            (Err(error), Some(last)) => (last.config.clone(), Some(error)),
            (Err(error), None) => return Err(count_refusal(error)),
        };
        Ok(Self {
            path,
            config,
            error,
        })
    }
}

/// Counts a new pod's error, if it is a mistake in the config.
pub fn count_refusal(error: Error) -> Error {
    if let Error::Invalid(_) = error {
        count(Event::ConfigError);
    }
    error
}
