//! Logs claims and the refusals that they cause, since a refused program cannot tell the reason.

use std::collections::BTreeSet;
use std::fs::File;

use parking_lot::Mutex;
use slog::{info, o, warn};
use squeezy_logging::root;

use crate::export::path_of;

/// How many notices are remembered. A database may be opened many times a second.
const REMEMBERED: usize = 1024;
const CAUSE: &str = "a file that is locked and mapped for writing is used by one kernel at a time";

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Notice {
    Claimed,
    Refused,
}

/// Logs a notice, unless it has already been logged for this file.
pub fn log(notice: Notice, file: &File) {
    static LOGGED: Mutex<BTreeSet<(Notice, String)>> = Mutex::new(BTreeSet::new());
    let path = rustix::fs::readlinkat(rustix::fs::CWD, path_of(file), Vec::new());
    let path = path.unwrap_or_default().to_string_lossy().into_owned();
    let mut logged = LOGGED.lock();
    if logged.len() >= REMEMBERED {
        logged.clear();
    }
    if !logged.insert((notice, path.clone())) {
        return;
    }
    drop(logged);
    // The path starts with the number of the volume's export.
    let name = path.splitn(3, '/').nth(2).unwrap_or(".");
    let inode = rustix::fs::fstat(file).map_or(0, |stat| stat.st_ino);
    let log = root().new(o!("file" => name.to_owned(), "inode" => inode, "cause" => CAUSE));
    match notice {
        Notice::Claimed => info!(log, "nothing outside this VM can lock a volume's file"),
        Notice::Refused => warn!(log, "a volume's file is in use outside this VM"),
    }
}
