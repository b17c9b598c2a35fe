//! A VM's log, `supervisor.log`. The supervisor and the shims of its pods all append to it.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;
use std::time::Duration;

use slog::Logger;

use crate::{SUPERVISOR_LOG, VmDir};

/// When the log would grow past this, its older half is dropped.
const MAX_BYTES: usize = 1 << 20;
/// A stopped process may hold the lock, so a writer goes ahead without it after this many tries.
const LOCK_ATTEMPTS: usize = 20;
const LOCK_PAUSE: Duration = Duration::from_millis(1);

impl VmDir {
    /// A logger that writes to the VM's log, for as long as that file exists.
    pub fn logger(&self) -> Logger {
        let path = self.file(SUPERVISOR_LOG);
        // A log that cannot be written leaves nowhere to say so.
        squeezy_logging::logger(move |line| _ = append(&path, line))
    }
}

/// Appends a line. This never creates the file, which could make the directory's removal fail.
fn append(path: &Path, line: &str) -> io::Result<()> {
    let mut file = File::options().read(true).append(true).open(path)?;
    for _ in 0..LOCK_ATTEMPTS {
        if file.try_lock().is_ok() {
            break;
        }
        std::thread::sleep(LOCK_PAUSE);
    }
    if file.metadata()?.len() + line.len() as u64 > MAX_BYTES as u64 {
        let mut old = Vec::new();
        file.read_to_end(&mut old)?;
        let newer = &old[old.len().saturating_sub(MAX_BYTES / 2)..];
        let mut parts = newer.splitn(2, |byte| *byte == b'\n');
        file.set_len(0)?;
        file.write_all(parts.nth(1).unwrap_or_default())?;
    }
    file.write_all(line.as_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_log_keeps_its_newest_lines_whole() {
        let file = tempfile::NamedTempFile::new().unwrap();
        for number in 0..5000 {
            append(file.path(), &format!("{number:0999}\n")).unwrap();
            assert!(file.as_file().metadata().unwrap().len() <= MAX_BYTES as u64);
        }
        let text = std::fs::read_to_string(file.path()).unwrap();
        let numbers: Vec<usize> = text.lines().map(|line| line.parse().unwrap()).collect();
        assert!(numbers.len() > 500 && text.lines().all(|line| line.len() == 999));
        assert!(numbers.iter().copied().eq(5000 - numbers.len()..5000));
    }
}
