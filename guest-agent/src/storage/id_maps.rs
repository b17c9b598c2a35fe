//! Id-mapped mounts. The guest's kernel maps the ids, so pods with different maps share one cache.

use std::os::fd::OwnedFd;

use rustix::fs::CWD;
use rustix::mount::{OpenTreeFlags, open_tree};
use squeezy_error::{Context, Result};
use squeezy_protocol::agent::IdMaps;
use squeezy_util::mounts::map_ids;

use crate::sys::users::Users;

/// Makes id-mapped mounts, with one user namespace for each set of maps.
#[derive(Default)]
pub struct Mapper(Vec<Users>);

impl Mapper {
    /// An id-mapped copy of the tree of mounts at `path`, which is not attached anywhere yet.
    pub fn copy(&mut self, path: &str, maps: &IdMaps, is_recursive: bool) -> Result<OwnedFd> {
        let flags = OpenTreeFlags::OPEN_TREE_CLONE
            | OpenTreeFlags::AT_RECURSIVE
            | OpenTreeFlags::OPEN_TREE_CLOEXEC;
        let tree = open_tree(CWD, path, flags).context("copy a mount")?;
        let users = match self.0.iter().find(|users| users.maps == *maps) {
            Some(known) => known,
            None => self.0.push_mut(Users::new(maps)?),
        };
        map_ids(&tree, &users.namespace, is_recursive).context("map a mount's ids")?;
        Ok(tree)
    }
}
