//! The moment for a snapshot: when the container listens and is idle, or when its program asks.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use procfs::process::Process;
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use rustix::fs::{FileType, Mode};
use squeezy_error::{Context, Error, Result};
use squeezy_util::fd_path;
use tokio::io::Interest;

use super::later::Later;
use super::sockets::{self, Sockets};
use super::survey::open_in;
use crate::pod::container::Container;
use crate::sys::device;

const TICK: Duration = Duration::from_millis(250);
/// A container is idle after this many ticks in which it has used under a tenth of a CPU.
const QUIET_TICKS: u32 = 2;
/// An exec that lasts this long may be waiting for a connection. A probe has given up by then.
const EXEC_TICKS: u32 = 6;
/// How long new connections are held, once the container listens. By default the kubelet kills a
/// container whose probes have failed for twice as long.
const HOLD: Duration = Duration::from_secs(10);
/// How long an idle container has to close its connections, or an exec to end.
const GRACE: Duration = Duration::from_secs(10);
const PATIENCE: Duration = Duration::from_secs(600);
/// The file in `/dev` that a program reads to ask for its snapshot.
const REQUEST: &str = "checkpoint";

fn is_running(pid: u32) -> bool {
    let threads = Process::new(pid.cast_signed()).and_then(|process| process.tasks());
    let mut threads = threads.into_iter().flatten().flatten();
    threads.any(|thread| thread.stat().is_ok_and(|stat| "RD".contains(stat.state)))
}

/// The container's CPU time, whether it has been quiet since `before`, and its sockets.
fn sample(container: &Container, before: Duration) -> Result<(Duration, bool, Sockets)> {
    let (cpu, pids) = (container.cgroup.cpu_time()?, container.cgroup.pids()?);
    let is_quiet = cpu.saturating_sub(before) < TICK / 10 && !pids.iter().copied().any(is_running);
    Ok((cpu, is_quiet, sockets::inspect(&pids)))
}

/// Waits until the container listens and is idle. `hold` keeps new connections from it, and is
/// dropped if that takes long.
pub async fn idle(container: &Arc<Container>, hold: &mut Option<Later>) -> Result<()> {
    let (start, mut cpu, mut quiet_ticks) = (Instant::now(), Duration::ZERO, 0);
    let (mut listening_since, mut obstructed_since, mut exec_ticks) = (None, None, 0);
    while start.elapsed() < PATIENCE {
        tokio::time::sleep(TICK).await;
        let (is_quiet, sockets);
        (cpu, is_quiet, sockets) = container.blocking(move |it| sample(it, cpu)).await?;
        let is_alone = container.blocking(Container::is_undisturbed).await?;
        exec_ticks = if is_alone || !sockets.listens {
            0
        } else {
            exec_ticks + 1
        };
        quiet_ticks = if is_quiet && is_alone {
            quiet_ticks + 1
        } else {
            0
        };
        if !sockets.listens {
            continue;
        }
        if listening_since.get_or_insert_with(Instant::now).elapsed() > HOLD
            || exec_ticks > EXEC_TICKS
        {
            *hold = None;
        }
        match sockets.obstacle {
            _ if quiet_ticks < QUIET_TICKS => {}
            None => return Ok(()),
            Some(cause) if obstructed_since.get_or_insert_with(Instant::now).elapsed() > GRACE => {
                return Err(Error::Refused(cause));
            }
            // It may be waiting for a connection to itself.
            Some(_) => *hold = None,
        }
    }
    let never = listening_since.map_or("listened", |_| "gone idle");
    Err(Error::Refused(format!(
        "it has not {never} in {PATIENCE:?}"
    )))
}

/// Waits a while for the container's execs, such as a probe, to end, and for it to be resumed.
pub async fn undisturbed(container: &Arc<Container>) -> Result<()> {
    let start = Instant::now();
    while !container.blocking(Container::is_undisturbed).await? {
        if start.elapsed() > GRACE {
            return Err(Error::Refused("it is paused, or has an exec".into()));
        }
        tokio::time::sleep(TICK).await;
    }
    Ok(())
}

/// A FIFO in the container, whose reader waits for [`answer`].
pub struct Request {
    fifo: Later,
    opens: Later,
}

impl Request {
    pub fn new(root: &File) -> Result<Self> {
        let make = || {
            let dev = open_in(root, "/dev".as_ref())?;
            rustix::fs::mknodat(&dev, REQUEST, FileType::Fifo, Mode::from_raw_mode(0o444), 0)?;
            let mut options = File::options();
            options
                .read(true)
                .write(true)
                .custom_flags(libc::O_NOFOLLOW);
            let fifo = options.open(fd_path(&dev).join(REQUEST))?;
            let opens = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?;
            inotify::add_watch(&opens, fd_path(&fifo), WatchFlags::OPEN)?;
            let (fifo, opens) = (Later::new(fifo), Later::new(opens));
            io::Result::Ok(Self { fifo, opens })
        };
        make().context(format_args!("make /dev/{REQUEST}"))
    }

    /// Waits until the container has opened the FIFO.
    pub fn made(&self) -> impl Future<Output = Result<()>> + use<> {
        let opens = self.opens.as_fd().try_clone_to_owned();
        async {
            let opens = opens.and_then(|opens| device::watch(opens, Interest::READABLE));
            let opens = opens.context("watch the FIFO")?;
            opens.readable().await.map(drop).context("watch the FIFO")
        }
    }
}

/// Gives a line to the program that waits, and leaves it in the FIFO's place for later readers.
pub fn answer(root: &File, request: Option<Request>, line: &str) -> Result<()> {
    let write = || {
        let dev = open_in(root, "/dev".as_ref())?;
        let [new, path] = [".checkpoint", REQUEST].map(|name| fd_path(&dev).join(Path::new(name)));
        let mut options = File::options();
        let mut file = options
            .write(true)
            .create_new(true)
            .mode(0o444)
            .open(&new)?;
        file.write_all(line.as_bytes())?;
        fs::rename(new, path)
    };
    let written = write();
    let told = request.map_or(Ok(()), |request| {
        // The container may have filled the FIFO.
        rustix::io::ioctl_fionbio(&request.fifo, true)?;
        rustix::io::write(&request.fifo, line.as_bytes()).map(drop)
    });
    (told.map_err(io::Error::from))
        .and(written)
        .context(format_args!("write /dev/{REQUEST}"))
}
