//! A process that may not be our child, and whose pid may have been reused since it was recorded.

use std::io;
use std::os::fd::{AsFd, OwnedFd};

use rustix::process::{Pid, PidfdFlags, WaitId, WaitIdOptions, pidfd_open, waitid};
use serde::{Deserialize, Serialize};
use tokio::io::{Interest, unix::AsyncFd};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ProcessId {
    pub pid: u32,
    /// In ticks since the host booted.
    started: u64,
}

impl ProcessId {
    pub fn of(pid: u32) -> io::Result<Self> {
        let stat = std::fs::read(format!("/proc/{pid}/stat"))?;
        let stat = String::from_utf8_lossy(&stat);
        // The name comes before, and may hold anything.
        let fields = stat.rsplit(") ").next().unwrap_or_default();
        let started = fields.split(' ').nth(19).and_then(|n| n.parse().ok());
        let started = started.ok_or_else(|| io::Error::other("it has no start time"))?;
        Ok(Self { pid, started })
    }

    pub fn watch(self) -> io::Result<Watched> {
        let pid = Pid::from_raw(self.pid.cast_signed()).ok_or(io::ErrorKind::InvalidInput)?;
        let fd = match pidfd_open(pid, PidfdFlags::empty()) {
            Err(rustix::io::Errno::SRCH | rustix::io::Errno::INVAL | rustix::io::Errno::NOENT) => {
                return Ok(Watched(None));
            }
            fd => fd?,
        };
        if Self::of(self.pid).ok() != Some(self) {
            return Ok(Watched(None));
        }
        // SAFETY: an `OwnedFd` stays open, and the same file, for as long as it is owned.
        let fd = unsafe { AsyncFd::register_with_interest(fd, Interest::READABLE) }?;
        Ok(Watched(Some(fd)))
    }
}

/// `None` if it had gone already.
pub struct Watched(Option<AsyncFd<OwnedFd>>);

impl Watched {
    pub async fn ended(&self) {
        if let Some(fd) = &self.0 {
            let _ = fd.readable().await;
        }
    }

    /// `None` while it runs. Only its parent can tell how it ended.
    pub fn outcome(&self) -> Option<String> {
        futures::FutureExt::now_or_never(self.ended())?;
        let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG;
        let status =
            (self.0.as_ref()).and_then(|fd| waitid(WaitId::PidFd(fd.as_fd()), options).ok()?);
        Some(
            match status.map(|s| (s.exit_status(), s.terminating_signal())) {
                Some((Some(code), _)) => format!("ended with exit status: {code}"),
                Some((_, Some(signal))) => format!("ended with signal: {signal}"),
                _ => "ended".into(),
            },
        )
    }
}
