//! Processes: this one, and any whose pid may have been reused since it was recorded.

use std::io;
use std::os::fd::{AsFd, OwnedFd};

use procfs::ProcError;
use procfs::process::{Process, Stat, StatFlags};
use rustix::process::{Pid, PidfdFlags, WaitId, WaitIdOptions, pidfd_open, waitid};
use rustix::process::{Resource, getrlimit, setrlimit};
use serde::{Deserialize, Serialize};
use tokio::io::{Interest, unix::AsyncFd};

/// Raises the soft limit on open files to the hard one. containerd 2's unit leaves it at 1,024, and
/// each container, exec and stream takes several.
pub fn raise_open_files() -> io::Result<()> {
    let mut files = getrlimit(Resource::Nofile);
    files.current = files.maximum;
    Ok(setrlimit(Resource::Nofile, files)?)
}

/// Names one process for as long as the host is up.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ProcessId {
    pub pid: u32,
    /// When it started, in ticks since the host booted.
    started: u64,
}

impl ProcessId {
    pub fn of(pid: u32) -> io::Result<Self> {
        let stat = Process::new(pid.cast_signed()).and_then(|process| process.stat());
        let started = stat.map_err(io::Error::other)?.starttime;
        Ok(Self { pid, started })
    }

    /// `None` means that it has gone. An error says nothing about that.
    fn stat(self) -> io::Result<Option<Stat>> {
        match Process::new(self.pid.cast_signed()).and_then(|process| process.stat()) {
            Ok(stat) => Ok(Some(stat).filter(|stat| stat.starttime == self.started)),
            Err(ProcError::NotFound(_)) => Ok(None),
            Err(error) => Err(io::Error::other(error)),
        }
    }

    /// Whether it may be running now. One that has begun to exit is not: its sockets may have closed.
    pub fn is_alive(self) -> bool {
        let is_exiting = |stat: Stat| stat.flags & StatFlags::PF_EXITING.bits() != 0;
        !self.stat().is_ok_and(|stat| stat.is_none_or(is_exiting))
    }

    pub fn watch(self) -> io::Result<Watched> {
        let pid = Pid::from_raw(self.pid.cast_signed()).ok_or(io::ErrorKind::InvalidInput)?;
        let fd = match pidfd_open(pid, PidfdFlags::empty()) {
            Err(rustix::io::Errno::SRCH | rustix::io::Errno::INVAL | rustix::io::Errno::NOENT) => {
                return Ok(Watched(self, None));
            }
            fd => fd?,
        };
        if self.stat()?.is_none() {
            return Ok(Watched(self, None));
        }
        // SAFETY: an `OwnedFd` stays open, and the same file, for as long as it is owned.
        let fd = unsafe { AsyncFd::register_with_interest(fd, Interest::READABLE) }?;
        Ok(Watched(self, Some(fd)))
    }
}

/// A process whose end can be waited for. It holds `None` if the process had gone already.
pub struct Watched(ProcessId, Option<AsyncFd<OwnedFd>>);

impl Watched {
    pub async fn ended(&self) {
        if let Some(fd) = &self.1 {
            let _ = fd.readable().await;
        }
    }

    /// Waits for its end only if it has begun to exit.
    pub async fn finish_exiting(&self) {
        if !self.0.is_alive() {
            self.ended().await;
        }
    }

    /// Says how it ended, or gives `None` while it runs. Only its parent can tell the status.
    pub fn outcome(&self) -> Option<String> {
        futures::FutureExt::now_or_never(self.ended())?;
        let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG;
        let status =
            (self.1.as_ref()).and_then(|fd| waitid(WaitId::PidFd(fd.as_fd()), options).ok()?);
        Some(
            match status.map(|s| (s.exit_status(), s.terminating_signal())) {
                Some((Some(code), _)) => format!("ended with exit status: {code}"),
                Some((_, Some(signal))) => format!("ended with signal: {signal}"),
                _ => "ended".into(),
            },
        )
    }
}
