//! Why the last few VMs failed, with their logs.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use squeezy_protocol::supervisor::{
    CAUSE, CONSOLE_LOG, FAILURES_DIR, IDENTITY, STATE_DIR, SUPERVISOR_LOG,
};

use super::VmDir;
use crate::error::Error;

const KEPT: usize = 16;

fn failures_dir() -> PathBuf {
    Path::new(STATE_DIR).join(FAILURES_DIR)
}

impl VmDir {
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
            let _ = fs::hard_link(self.file(name), record.join(name));
        }
        fs::write(record.join(CAUSE), format!("{cause}\n"))
    }

    /// Why the VM failed if it has, or else `symptom`.
    pub fn explain(&self, symptom: Error) -> Error {
        match fs::read_to_string(failures_dir().join(self.name()).join(CAUSE)) {
            Ok(cause) if !cause.is_empty() => {
                Error::Failed(format!("lost the VM: {}", cause.trim()))
            }
            _ => symptom,
        }
    }
}
