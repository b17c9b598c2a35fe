//! The worker: a short-lived child of [the zygote](zygote) that runs CRIU for one container.
//!
//! CRIU runs in the container's network, IPC, UTS and cgroup namespaces, so it neither saves them
//! nor makes new ones. It does make a PID and a mount namespace for a replica. The mounts there are
//! binds of those that libcontainer has made for the replica's waiting first process.

mod dump;
mod restore;

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use nix::sched::{CloneFlags, setns};
use rust_criu::rust_criu_protobuf::rpc::{Criu_opts, Ext_mount_map};
use serde::{Deserialize, Serialize};
use squeezy_error::{Context, Error, Result};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt};
use tokio::net::UnixStream;

pub use self::dump::Dump;
pub use self::restore::Restore;
use super::changes::Change;
use super::criu;
use super::opened::Opened;
use super::survey::Target;
use crate::memory::partition::Partition;
use crate::process::helper::Template;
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

/// For a restore, the pid of the new first process.
type Outcome = std::result::Result<Option<i32>, String>;

/// Runs a job. The error is `Lost` if the worker has died. The worker remains the parent of a
/// restored process until the socket is closed.
pub async fn run(job: &Job, partition: &Partition) -> Result<(Option<i32>, UnixStream)> {
    let doing = "run CRIU";
    let null = || File::open("/dev/null").map(Into::into).context(doing);
    let started = zygote::spawn(Role::Snapshots, partition, [null()?, null()?, null()?]).await;
    let mut control = tokio::io::BufReader::new(started.context(doing)?.0);
    let mut line = serde_json::to_string(job).context(doing)? + "\n";
    control.write_all(line.as_bytes()).await.context(doing)?;
    line.clear();
    control.read_line(&mut line).await.context(doing)?;
    let outcome = serde_json::from_str(&line);
    let outcome: Outcome =
        outcome.map_err(|_| Error::Lost("killed: is the memory limit too low?".into()))?;
    Ok((outcome.map_err(Error::Failed)?, control.into_inner()))
}

pub fn serve(child: Child, template: &Template) -> Option<()> {
    let (control, mut line) = (child.control, String::new());
    BufReader::new(&control).read_line(&mut line).ok()?;
    let Job { criu, task } = serde_json::from_str(&line).ok()?;
    let outcome = match task {
        Task::Probe => probe(&criu, template).map(|()| None),
        Task::Dump(dump) => dump.run(&criu, template).map(|()| None),
        Task::Restore(restore) => restore.run(&criu, template, child.partition).map(Some),
    };
    let outcome: Outcome = outcome.map_err(|error| error.to_string());
    writeln!(&control, "{}", serde_json::to_string(&outcome).ok()?).ok()?;
    (&control).read(&mut [0]).ok().map(drop)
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
