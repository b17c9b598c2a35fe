//! Helpers for host processes: this process's limits, and ids that are safe against pid reuse.

use std::io;
use std::os::fd::{AsFd, OwnedFd};

use procfs::ProcError;
use procfs::process::{Process, Stat, StatFlags};
use rustix::io::Errno;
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

/// A pid with its start time, which identifies one process until the host reboots.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ProcessId {
    pub pid: u32,
    /// In clock ticks since the host booted.
    started: u64,
}

impl ProcessId {
    pub fn of(pid: u32) -> io::Result<Self> {
        let stat = Process::new(pid.cast_signed()).and_then(|process| process.stat());
        let started = stat.map_err(io::Error::other)?.starttime;
        Ok(Self { pid, started })
    }

    /// `None` means that the process has gone. After an error, it may or may not exist.
    fn stat(self) -> io::Result<Option<Stat>> {
        match Process::new(self.pid.cast_signed()).and_then(|process| process.stat()) {
            Ok(stat) => Ok(Some(stat).filter(|stat| stat.starttime == self.started)),
            Err(ProcError::NotFound(_)) => Ok(None),
            Err(error) => Err(io::Error::other(error)),
        }
    }

    /// Whether the process may be running. An exiting process is not: its sockets may have closed.
    pub fn is_alive(self) -> bool {
        let is_exiting = |stat: Stat| stat.flags & StatFlags::PF_EXITING.bits() != 0;
        !self.stat().is_ok_and(|stat| stat.is_none_or(is_exiting))
    }

    pub fn watch(self) -> io::Result<Watched> {
        let pid = Pid::from_raw(self.pid.cast_signed()).ok_or(io::ErrorKind::InvalidInput)?;
        let fd = match pidfd_open(pid, PidfdFlags::empty()) {
            Err(Errno::SRCH | Errno::INVAL | Errno::NOENT) => return Ok(Watched(self, None)),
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

/// A process with a pidfd, to wait for its exit. The pidfd is `None` if it had already gone.
pub struct Watched(ProcessId, Option<AsyncFd<OwnedFd>>);

impl Watched {
    pub async fn ended(&self) {
        if let Some(fd) = &self.1 {
            let _ = fd.readable().await;
        }
    }

    /// Waits for the process's exit, but only if it has begun to exit.
    pub async fn finish_exiting(&self) {
        if !self.0.is_alive() {
            self.ended().await;
        }
    }

    /// Describes how the process ended, or `None` while it runs. Only a parent gets the status.
    pub fn outcome(&self) -> Option<String> {
        futures::FutureExt::now_or_never(self.ended())?;
        let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG;
        let reap = |fd: &AsyncFd<_>| waitid(WaitId::PidFd(fd.as_fd()), options).ok()?;
        let status = self.1.as_ref().and_then(reap);
        let status = status.map(|status| (status.exit_status(), status.terminating_signal()));
        Some(match status {
            Some((Some(code), _)) => format!("ended with exit status: {code}"),
            Some((_, Some(signal))) => format!("ended with signal: {signal}"),
            _ => "ended".into(),
        })
    }
}
