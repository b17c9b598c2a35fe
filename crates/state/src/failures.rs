//! The records of the last few VMs that failed: the cause, the identity and the logs of each.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use crate::ended::prune;
use crate::{FAILURES_DIR, STATE_DIR, VmDir};
use squeezy_error::Error;

/// The file in a failure's directory that says why the VM failed.
pub const CAUSE: &str = "cause";
const KEPT: u64 = 16;

fn failures_dir() -> PathBuf {
    Path::new(STATE_DIR).join(FAILURES_DIR)
}

impl VmDir {
    /// Saves this VM's failure record, and deletes the oldest records if there are too many.
    pub fn record_failure(&self, cause: &Error) -> io::Result<()> {
        let record = self.keep_logs(FAILURES_DIR)?;
        prune(Self::failed()?, |_| 1, KEPT);
        fs::write(record.file(CAUSE), format!("{cause}\n"))
    }

    pub(crate) fn has_failed(&self) -> bool {
        failures_dir().join(self.name()).exists()
    }

    /// Returns the recorded cause of the VM's failure, or `symptom` if there is no record.
    pub fn explain(&self, symptom: Error) -> Error {
        match fs::read_to_string(failures_dir().join(self.name()).join(CAUSE)) {
            Ok(cause) if !cause.is_empty() => Error::Lost(format!("lost the VM: {}", cause.trim())),
            _ => symptom,
        }
    }
}
