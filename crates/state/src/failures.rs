//! The records of the last few VMs that failed: the cause, the identity and the logs of each.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use crate::{CONSOLE_LOG, FAILURES_DIR, IDENTITY, STATE_DIR, SUPERVISOR_LOG, VmDir};
use squeezy_error::Error;

/// The file in a failure's directory that says why the VM failed.
pub const CAUSE: &str = "cause";
const KEPT: usize = 16;

fn failures_dir() -> PathBuf {
    Path::new(STATE_DIR).join(FAILURES_DIR)
}

impl VmDir {
    /// Saves this VM's failure record, and deletes the oldest records if there are too many.
    pub fn record_failure(&self, cause: &Error) -> io::Result<()> {
        let record = failures_dir().join(self.name());
        fs::create_dir_all(&record)?;
        let mut all: Vec<_> = fs::read_dir(failures_dir())?.flatten().collect();
        all.sort_by_cached_key(|entry| entry.metadata().and_then(|m| m.modified()).ok());
        for old in all.iter().rev().skip(KEPT) {
            // Another supervisor may be removing it too.
            let _ = fs::remove_dir_all(old.path());
        }
        for name in [IDENTITY, CONSOLE_LOG, SUPERVISOR_LOG] {
            // A boot may have failed before it had a console.
            let _ = fs::hard_link(self.file(name), record.join(name));
        }
        fs::write(record.join(CAUSE), format!("{cause}\n"))
    }

    /// Returns the recorded cause of the VM's failure, or `symptom` if there is no record.
    pub fn explain(&self, symptom: Error) -> Error {
        match fs::read_to_string(failures_dir().join(self.name()).join(CAUSE)) {
            Ok(cause) if !cause.is_empty() => Error::Lost(format!("lost the VM: {}", cause.trim())),
            _ => symptom,
        }
    }
}
