//! The files that a container's processes have open or mapped.
//!
//! CRIU opens them again by path, with all privileges. Whoever else can write to a volume could
//! have it open another file instead, so a replica's files are compared with the snapshot's.

use std::collections::{BTreeSet, HashSet};
use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

/// Each file's path in the container, mode, owner and group.
pub type Opened = BTreeSet<(PathBuf, u32, u32, u32)>;

fn mappings(pid: u32) -> io::Result<Vec<String>> {
    let maps = fs::read(format!("/proc/{pid}/maps"))?;
    let (maps, mut seen) = (String::from_utf8_lossy(&maps), HashSet::new());
    let links = maps.lines().filter_map(|line| {
        // The range, permissions and offset come first, and then the device, inode and path.
        let [range, _, _, file] = Vec::from_iter(line.splitn(4, ' '))[..] else {
            return None;
        };
        let (start, end) = range.split_once('-')?;
        let [start, end] = [start, end].map(|address| address.trim_start_matches('0'));
        (file.contains('/') && seen.insert(file)).then(|| format!("map_files/{start}-{end}"))
    });
    Ok(links.collect())
}

/// The processes must be stopped.
pub fn list(pids: &[u32]) -> io::Result<Opened> {
    let mut opened = Opened::new();
    for pid in pids {
        let dir = PathBuf::from(format!("/proc/{pid}"));
        let mut links = Vec::from_iter(mappings(*pid)?.iter().map(|name| dir.join(name)));
        links.push(dir.join("cwd"));
        for entry in fs::read_dir(dir.join("fd"))? {
            links.push(entry?.path());
        }
        for link in links {
            let (path, stat) = (fs::read_link(&link)?, link.metadata()?);
            // A pipe, a socket or a removed file is made anew, and not opened by its path.
            if path.is_absolute() && stat.nlink() > 0 {
                opened.insert((path, stat.mode(), stat.uid(), stat.gid()));
            }
        }
    }
    Ok(opened)
}
