//! The helper: a short-lived child of [the zygote](super::zygote) that creates one container process.
//!
//! The helper binds itself to the partition, so its children are in the partition from their first
//! instruction. Also, libcontainer runs Rust code after a raw `clone`, which is sound only in a
//! process with one thread.

mod executor;
pub mod fence;
mod mounts;
mod users;

use std::fs::File;
use std::io::ErrorKind::TimedOut;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use libcontainer::container::builder::ContainerBuilder;
use libcontainer::syscall::syscall::SyscallType;
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use serde::{Deserialize, Serialize};
use squeezy_error::{Context, Error, Result};

use super::job;
use super::zygote::Child;

pub use executor::Confinement;
pub use mounts::{Bind, Template};
pub use users::{InUserNamespace, Join};

use crate::memory::partition::Partition;

/// The host raises the grant before it asks for a container. The guest sees the new grant within
/// this time, so a VM that still has no block is full.
const GRANT_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a full VM then has to kill a process and get its memory.
const PLUG_TIMEOUT: Duration = Duration::from_secs(20);
const NAME: &str = "state";

/// The process that a helper is to make.
#[derive(Serialize, Deserialize)]
pub struct Job {
    /// Holds `config.json`.
    pub bundle: PathBuf,
    /// The root and the sources of the bind mounts, for a first process.
    pub binds: Vec<Bind>,
    pub exec: Option<Exec>,
    pub console: Option<PathBuf>,
    /// The id of the container's cgroup, if Fence is to confine the container.
    pub fence: Option<u64>,
    pub confinement: Confinement,
    pub users: Option<InUserNamespace>,
}

/// The part of a job that is only for an exec.
#[derive(Serialize, Deserialize)]
pub struct Exec {
    /// The file that has the OCI process as JSON.
    pub process: PathBuf,
    /// The child of the container's cgroup to join, or `None` for the container's cgroup itself.
    pub cgroup: Option<String>,
    /// The time namespace of a restored container, which libcontainer would not join.
    pub clocks: Option<PathBuf>,
}

/// The error for a helper or a new process that ends without an answer.
pub const KILLED: &str = "killed while starting: is the memory limit too low?";

/// The new process's pid, and how long the helper waited for the partition to have memory.
pub type Made = (i32, Duration);

/// libcontainer's state directory for the bundle's container.
pub fn state_dir(bundle: &Path) -> PathBuf {
    bundle.join(NAME)
}

pub fn serve(child: Child, template: &Template) -> Option<()> {
    job::serve(&child.control, |job| -> Result<Made> {
        let waited = bind(child.partition)?;
        Ok((run(job, template)?, waited))
    })
}

/// Strips the three empty layers in which libcontainer wraps an error from the new process. A broken
/// channel means that the process died before it could report one.
fn unwrap_cause(error: Error) -> Error {
    let text = error.to_string();
    match text.split_once("error in executing process : ") {
        Some((_, cause)) => Error::Failed(format!("unable to start container process: {cause}")),
        None if text.contains("BrokenChannel") => Error::Failed(KILLED.into()),
        None => error,
    }
}

/// Binds this process to the partition. Returns how long it waited for memory.
pub fn bind(partition: Partition) -> Result<Duration> {
    let start = Instant::now();
    let bound = match partition.bind(GRANT_TIMEOUT, false) {
        Err(error) if error.kind() == TimedOut => partition.bind(PLUG_TIMEOUT, true),
        bound => bound,
    };
    match bound {
        Err(error) if error.kind() == TimedOut => {
            let cause = format!(
                "no memory was plugged in {:.0?}: the VM is full ([vm] max_memory), \
                 or its virtio-mem device has stalled",
                start.elapsed()
            );
            Err(Error::Refused(cause))
        }
        result => result
            .map(|()| start.elapsed())
            .context("bind to the partition"),
    }
}

fn run(mut job: Job, template: &Template) -> Result<i32> {
    if let Some(users) = &job.users {
        job.confinement.entrance = users.prepare()?.map(Into::into);
    }
    if job.exec.is_none() {
        template.enter(&job.binds)?;
    }
    if let Some(cgroup) = job.fence {
        fence::confine(cgroup, fence::From::Exec)?;
    }
    let builder = ContainerBuilder::new(NAME.into(), SyscallType::default())
        .with_root_path(&job.bundle)
        .context("open the bundle")?
        .with_console_socket(job.console)
        .with_executor(job.confinement);
    if let Some(exec) = job.exec {
        if let Some(path) = exec.clocks {
            let (doing, kind) = ("join the time namespace", Some(LinkNameSpaceType::Time));
            let namespace = File::open(path).context(doing)?;
            move_into_link_name_space(namespace.as_fd(), kind).context(doing)?;
        }
        let builder = builder.as_tenant().with_detach(true);
        let builder = builder.with_process(Some(exec.process));
        let built = builder.with_sub_cgroup(exec.cgroup).build().context("exec");
        return Ok(built.map_err(unwrap_cause)?.as_raw());
    }
    let builder = builder.as_init(&job.bundle).with_detach(true);
    let built = builder.with_systemd(false).build();
    let built = built.context("create the container");
    let pid = built.map_err(unwrap_cause)?.pid();
    let pid = pid.ok_or_else(|| Error::Failed("the container has no process".into()))?;
    Ok(pid.as_raw())
}
