//! The helper: the agent's program, run as a short-lived process to create one container process.
//!
//! The helper binds itself to the partition, so its children are in the partition from their first
//! instruction. Also, libcontainer runs Rust code after a raw `clone`, which is sound only in a
//! process with one thread.

mod executor;
mod fence;
pub mod layout;

use std::io::ErrorKind::TimedOut;
use std::io::{BufRead, BufReader, Read, Write};
use std::os::fd::{FromRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use libcontainer::container::builder::ContainerBuilder;
use libcontainer::syscall::syscall::SyscallType;
use serde::{Deserialize, Serialize};
use squeezy_error::{Context, Error, Result};

pub use executor::Confinement;

use crate::memory::partition::Partition;

/// The argument that makes the agent a helper. Two descriptors follow it: a socket to the agent,
/// and the partition.
pub const ARGUMENT: &str = "helper";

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
    pub exec: Option<Exec>,
    pub console: Option<PathBuf>,
    /// The id of the container's cgroup, if Fence is to confine the container.
    pub fence: Option<u64>,
    pub confinement: Confinement,
}

/// The part of a job that is only for an exec.
#[derive(Serialize, Deserialize)]
pub struct Exec {
    /// The file that has the OCI process as JSON.
    pub process: PathBuf,
    /// The child of the container's cgroup to join, or `None` for the container's cgroup itself.
    pub cgroup: Option<String>,
}

/// The error for a helper or a new process that ends without an answer.
pub const KILLED: &str = "killed while starting: is the memory limit too low?";

/// The new process's pid, and how long the helper waited for the partition to have memory.
pub type Outcome = std::result::Result<(i32, Duration), String>;

/// libcontainer's state directory for the bundle's container.
pub fn state_dir(bundle: &Path) -> PathBuf {
    bundle.join(NAME)
}

/// Takes the two descriptors that follow the argument. Call this only once.
pub fn inherited() -> Option<(UnixStream, Partition)> {
    let mut fds = std::env::args().skip(2).map(|fd| {
        // SAFETY: the agent left this descriptor open for us, and names it once.
        fd.parse().map(|fd| unsafe { OwnedFd::from_raw_fd(fd) })
    });
    Some((fds.next()?.ok()?.into(), fds.next()?.ok()?.into()))
}

pub fn serve() -> Option<()> {
    let (control, partition) = inherited()?;
    let mut line = String::new();
    BufReader::new(&control).read_line(&mut line).ok()?;
    let job = serde_json::from_str(&line).ok()?;
    let outcome = bind(partition).and_then(|waited| Ok((run(job)?, waited)));
    let outcome: Outcome = outcome.map_err(|error| error.to_string());
    writeln!(&control, "{}", serde_json::to_string(&outcome).ok()?).ok()?;
    (&control).read(&mut [0]).ok().map(drop)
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

fn run(job: Job) -> Result<i32> {
    layout::randomize()?;
    if let Some(cgroup) = job.fence {
        fence::confine(cgroup)?;
    }
    let builder = ContainerBuilder::new(NAME.into(), SyscallType::default())
        .with_root_path(&job.bundle)
        .context("open the bundle")?
        .with_console_socket(job.console)
        .with_executor(job.confinement);
    if let Some(exec) = job.exec {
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
