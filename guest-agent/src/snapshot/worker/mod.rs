//! The worker: a short-lived child of [the zygote](zygote) that runs CRIU for one container.
//!
//! CRIU runs in the container's network, IPC, UTS and cgroup namespaces, so it neither saves them
//! nor makes new ones. It does make a PID and a mount namespace for a replica. The mounts there are
//! binds of those that libcontainer has made for the replica's waiting first process.

mod dump;
mod restore;

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use nix::sched::{CloneFlags, setns};
use rust_criu::rust_criu_protobuf::rpc::{Criu_opts, Ext_mount_map};
use serde::{Deserialize, Serialize};
use squeezy_error::{Context, Error, Result};
use tokio::net::UnixStream;

pub use self::dump::Dump;
pub use self::restore::Restore;
use super::changes::Change;
use super::criu;
use super::opened::Opened;
use super::survey::Target;
use crate::memory::partition::Partition;
use crate::process::helper::Template;
use crate::process::job;
use crate::process::zygote::{self, Child, Role};
use crate::{network, sys};

const WORK: &str = "/tmp";
const MANIFEST: &str = "manifest.json";

#[derive(Serialize, Deserialize)]
pub struct Job {
    pub criu: PathBuf,
    pub task: Task,
}

#[derive(Serialize, Deserialize)]
pub enum Task {
    Probe,
    Dump(Dump),
    Restore(Restore),
}

/// The part of a snapshot that is not CRIU's.
#[derive(Serialize, Deserialize)]
struct Manifest {
    pipes: BTreeMap<i32, String>,
    opened: Opened,
    /// By mount point.
    changes: Vec<(PathBuf, Vec<Change>)>,
}

/// Runs a job. The error is `Lost` if the worker has died. For a restore, returns the pid of the new
/// first process, whose parent the worker remains until the socket is closed.
pub async fn run(job: &Job, partition: &Partition) -> Result<(Option<i32>, UnixStream)> {
    let started = zygote::spawn_silent(Role::Snapshots, partition).await;
    let (mut control, _) = started.context("run CRIU")?;
    let killed = || Error::Lost("killed: is the memory limit too low?".into());
    let pid = job::ask(&mut control, job).await.ok_or_else(killed)??;
    Ok((pid, control))
}

pub fn serve(child: Child, template: &Template) -> Option<()> {
    job::serve(&child.control, |Job { criu, task }| match task {
        Task::Probe => probe(&criu, template).map(|()| None),
        Task::Dump(dump) => dump.run(&criu, template).map(|()| None),
        Task::Restore(restore) => restore.run(&criu, template, child.partition).map(Some),
    })
}

/// CRIU's tests need a loopback, which the agent's own network lacks.
fn probe(program: &Path, template: &Template) -> Result<()> {
    let (work, network) = (enter_own_mounts(template)?, network::new_namespace()?);
    setns(network, CloneFlags::CLONE_NEWNET).context("enter a new network")?;
    criu::probe(program, &work)
}

/// Moves to a small mount namespace. Returns CRIU's working directory, which goes with it.
fn enter_own_mounts(template: &Template) -> Result<File> {
    template.enter(&[])?;
    // CRIU compares a container's devpts with its own.
    sys::mount_new("devpts", "devpts", "/dev/pts", "")?;
    sys::mount_new("tmpfs", "tmpfs", WORK, "mode=700")?;
    File::open(WORK).context("open CRIU's directory")
}

fn join_namespaces(process: &OwnedFd) -> Result<()> {
    let kinds = CloneFlags::CLONE_NEWNET
        | CloneFlags::CLONE_NEWIPC
        | CloneFlags::CLONE_NEWUTS
        | CloneFlags::CLONE_NEWCGROUP;
    setns(process, kinds).context("join the container's namespaces")
}

/// Tells CRIU which mounts come from outside: all but the root and procfs. `pair` gets each one's
/// mount point and its name in the images.
fn add_mounts(
    options: &mut Criu_opts,
    target: &Target,
    pair: impl Fn(String, String) -> (String, String),
) -> Result<()> {
    let mounts = target.mounts()?.into_iter();
    let outside = mounts.filter(|mount| mount.fs_type != "proc" && mount.mount_point != *"/");
    let points = BTreeSet::from_iter(outside.map(|m| m.mount_point.display().to_string()));
    for (number, point) in points.into_iter().enumerate() {
        let (mut map, (key, value)) = (Ext_mount_map::new(), pair(point, format!("m{number}")));
        map.set_key(key);
        map.set_val(value);
        options.ext_mnt.push(map);
    }
    Ok(())
}
