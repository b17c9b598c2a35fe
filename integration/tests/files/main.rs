//! Files that pods share with each other and with the host, and the disks that they have to
//! themselves.

mod disks;
mod identity;
mod locks;
mod mounts;
mod neighbours;
mod posix;
mod round_trips;

use std::path::PathBuf;

use anyhow::Result;
use squeezy_integration::Node;

/// For a container that only has to be there.
const IDLE: &str = "exec workload pause";

/// Makes a directory of the node's.
fn dir(node: &Node, name: &str) -> Result<PathBuf> {
    std::fs::create_dir_all(node.path(name))?;
    Ok(node.path(name))
}
