//! The calls of the `squeezy` command. They work on a VM of any version, and have no timeout.

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use procfs::process::{Process, all_processes};
use tokio::net::UnixStream;

use super::connection::{Connection, answer};
use super::version_1::{self, Purpose};
use crate::agent::context;
use crate::api::Status;
use crate::api::wire::{Counted, CountersRequest, Empty};
use crate::error::{Context, Error, Result};
use crate::state::{SUPERVISOR_ARGUMENT, VmDir};

/// A connection to a supervisor, in the language of its version.
enum Peer {
    Json(UnixStream),
    Ttrpc(Connection),
}

async fn connect(dir: &VmDir) -> Result<Peer> {
    let version = dir.header()?.map(|header| header.version);
    let stream = dir.connect_if_alive().await?;
    let stream = stream.ok_or_else(|| Error::Unavailable("its supervisor has died".into()))?;
    Ok(match version {
        Some(1) => Peer::Json(stream),
        _ => Peer::Ttrpc(Connection::new(stream)),
    })
}

pub async fn status(dir: &VmDir) -> Result<Status> {
    match connect(dir).await? {
        Peer::Json(stream) => version_1::ask(stream, Purpose::Status).await,
        Peer::Ttrpc(to) => answer(to.client.status(context(), &Empty::new()).await).map(Into::into),
    }
}

/// Reads these counters of each container's and pod's cgroup. A VM of version 1 has none.
pub async fn counters(dir: &VmDir, keys: &[&str]) -> Result<Vec<Counted>> {
    let request = CountersRequest {
        keys: keys.iter().map(ToString::to_string).collect(),
        ..Default::default()
    };
    match connect(dir).await? {
        Peer::Json(_) => Ok(Vec::new()),
        Peer::Ttrpc(to) => Ok(answer(to.client.counters(context(), &request).await)?.all),
    }
}

/// New pods get another VM, and this one stops as soon as it is empty.
pub async fn drain(dir: &VmDir) -> Result<()> {
    match connect(dir).await? {
        Peer::Json(stream) => version_1::ask(stream, Purpose::Drain).await,
        Peer::Ttrpc(to) => answer(to.client.drain(context(), &Empty::new()).await).map(drop),
    }
}

/// Ends the VM with all that is in it. Returns when its supervisor has exited.
pub async fn stop(dir: &VmDir) -> Result<()> {
    let answer = match connect(dir).await? {
        Peer::Json(stream) => version_1::ask(stream, Purpose::Stop).await,
        Peer::Ttrpc(to) => answer(to.client.stop(context(), &Empty::new()).await).map(drop),
    };
    match answer {
        Err(Error::Unavailable(_)) => Ok(()),
        answer => answer,
    }
}

/// Kills a supervisor that does not answer. The VM runs on, and can be given another.
pub fn kill_supervisor(dir: &VmDir) -> Result<()> {
    let doing = "kill its supervisor";
    let is_it = |process: &Process| {
        let has_argument =
            |words: Vec<String>| words.get(1..) == Some(&[SUPERVISOR_ARGUMENT.into()]);
        process.cwd().is_ok_and(|cwd| cwd == dir.path())
            && process.cmdline().is_ok_and(has_argument)
    };
    let mut found = all_processes().context(doing)?.flatten().filter(is_it);
    found.try_for_each(|process| kill(Pid::from_raw(process.pid), Signal::SIGKILL).context(doing))
}
