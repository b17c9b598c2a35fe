//! The mount namespace that a container starts from.
//!
//! The agent's namespace has several mounts for each pod in the VM. libcontainer would copy, list
//! and unmount them all, so a helper first moves to a namespace with only its container's mounts.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::path::PathBuf;

use nix::sched::{CloneFlags, setns, unshare};
use rustix::fs::CWD;
use rustix::mount::{OpenTreeFlags, open_tree};
use serde::{Deserialize, Serialize};
use squeezy_error::{Context, Result};

use crate::sys;

const OWN: &str = "/proc/self/ns/mnt";

/// A tree of mounts in the agent's namespace, and its place in the helper's.
#[derive(Serialize, Deserialize)]
pub struct Bind {
    pub source: PathBuf,
    pub target: PathBuf,
}

/// A copy of the agent's mount namespace from before it had a pod.
pub struct Template(File);

impl Template {
    /// The caller must have only one thread.
    pub fn take() -> Result<Self> {
        let doing = "copy the mount namespace";
        let own = File::open(OWN).context(doing)?;
        unshare(CloneFlags::CLONE_NEWNS).context(doing)?;
        let copy = File::open(OWN).context(doing)?;
        setns(own, CloneFlags::CLONE_NEWNS).context(doing)?;
        Ok(Self(copy))
    }

    /// Moves this process to a new copy of the template, and takes `binds` along.
    pub fn enter(&self, binds: &[Bind]) -> Result<()> {
        let flags = OpenTreeFlags::OPEN_TREE_CLONE
            | OpenTreeFlags::AT_RECURSIVE
            | OpenTreeFlags::OPEN_TREE_CLOEXEC;
        let copy = |Bind { source, .. }: &Bind| {
            open_tree(CWD, source, flags).context(format_args!("copy the mount of {source:?}"))
        };
        let trees = binds.iter().map(copy).collect::<Result<Vec<OwnedFd>>>()?;
        let entered = setns(&self.0, CloneFlags::CLONE_NEWNS);
        (entered.and_then(|()| unshare(CloneFlags::CLONE_NEWNS)))
            .context("make a mount namespace")?;
        (binds.iter().zip(trees)).try_for_each(|(bind, tree)| sys::attach(&tree, &bind.target))
    }
}
