//! Files that pods share with each other and with the host, and the disks that they have to
//! themselves.

mod disks;
mod events;
mod host_changes;
mod identity;
mod like_a_disk;
mod locks;
mod mappings;
mod mounts;
mod neighbours;
mod posix;
mod round_trips;
mod sockets;

use std::path::PathBuf;

use anyhow::Result;
use squeezy_integration::{Node, Run, on_host};

/// For a container that only has to be there.
const IDLE: &str = "exec workload pause";

/// Makes a directory of the node's.
fn dir(node: &Node, name: &str) -> Result<PathBuf> {
    std::fs::create_dir_all(node.path(name))?;
    Ok(node.path(name))
}

/// The same, with an ext4 of that many MiB on it.
fn small_disk(node: &Node, name: &str, mib: u32) -> Result<PathBuf> {
    let dir = node.path(name);
    on_host(&format!(
        "mkfs.ext4 -q -b 4096 -m 0 -O ^has_journal {dir:?}.img {mib}M
         mount --mkdir -o loop {dir:?}.img {dir:?}"
    ))?;
    Ok(dir)
}

/// A file system that takes no write until this is dropped.
struct Frozen(PathBuf);

impl Frozen {
    fn new(dir: PathBuf) -> Result<Self> {
        on_host(&format!("fsfreeze --freeze {dir:?}")).map(|_| Self(dir))
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        on_host(&format!("fsfreeze --unfreeze {:?}", self.0)).unwrap();
    }
}

/// Lets it run the host's programs, from `/usr`.
fn with_host_programs(run: Run) -> Run {
    let dirs = ["/usr", "/lib", "/lib64"].into_iter();
    dirs.fold(run, |run, dir| run.mount(dir, dir, "bind:ro"))
}
