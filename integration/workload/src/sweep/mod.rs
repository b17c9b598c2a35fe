//! Lists what the kernel offers, to be compared with another. Each list is one line of words.

mod calls;
mod sockets;

use std::fs;
use std::path::Path;

pub use self::calls::calls;
pub use self::sockets::sockets;
use crate::Result;

/// The names in these change from one moment to the next.
const FLEETING: [&str; 4] = ["fd", "fdinfo", "map_files", "task"];

/// Drops root, so that a sweep can do no harm and meets the same checks everywhere.
fn become_nobody() -> Result<()> {
    // SAFETY: the call touches no memory.
    match unsafe { libc::setuid(65534) } {
        0 => Ok(()),
        _ => Err(std::io::Error::last_os_error().into()),
    }
}

fn walk(dir: &Path, found: &mut Vec<String>) {
    for entry in fs::read_dir(dir).into_iter().flatten().flatten() {
        let (path, name) = (entry.path(), entry.file_name());
        let name = name.to_string_lossy();
        if dir == Path::new("/proc") && name.parse::<u32>().is_ok() {
            continue;
        }
        found.push(path.to_string_lossy().replace(' ', "_"));
        let is_dir = entry.file_type().is_ok_and(|kind| kind.is_dir());
        if is_dir && !FLEETING.contains(&&*name) {
            walk(&path, found);
        }
    }
}

/// Every path in `/proc` and `/sys`, with this process standing for all.
pub fn files() -> String {
    let mut found = Vec::new();
    for dir in ["/proc", "/proc/self", "/sys"] {
        walk(Path::new(dir), &mut found);
    }
    found.join(" ")
}
