//! A container's first process, or an exec.

pub mod helper;
pub mod job;
pub mod pipe;
pub mod reaper;
pub mod stdio;
pub mod zygote;

use std::io::Read;
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use nix::unistd::Pid;
use parking_lot::Mutex;
use squeezy_error::{Context, Error, Result};
use squeezy_protocol::agent::{Listed, Spawned};

use self::helper::{Job, Made};
use self::stdio::{Ends, Streams};
use self::zygote::Role;
use crate::memory::partition::Partition;
use crate::sys::threads::Threads;

const MAX_COMMAND_LINE: u64 = 1024;

pub struct Process {
    pid: Mutex<Pid>,
    plug_wait: Duration,
    pub status: reaper::Status,
    pub ends: Mutex<Ends>,
    /// Whether its standard input has been given data or been closed, or it has been signalled.
    pub has_had_input: Arc<AtomicBool>,
}

impl Process {
    /// Has a helper bind itself to `partition` and then make the process.
    pub async fn spawn(
        job: Job,
        partition: &Partition,
        threads: &Threads,
        streams: Streams,
    ) -> Result<Self> {
        let console = job.console.as_deref().map(listen).transpose()?;
        let piped = console.as_ref().map_or(streams, |_| Streams::default());
        let (pipes, stdio) = Ends::pipes(threads, piped).context("make pipes")?;
        let started = zygote::spawn(Role::Helper, partition, stdio).await;
        let (mut control, helper) = started.context("start the helper")?;
        let outcome = tokio::select! {
            biased;
            outcome = job::ask::<Made>(&mut control, &job) => outcome,
            _ = reaper::wait(&helper) => None,
        };
        let killed = || Error::Failed(helper::KILLED.into());
        let (pid, plug_wait) = outcome.ok_or_else(killed)??;
        // The helper is the parent until `control` closes, so the exit cannot be missed.
        let pid = Pid::from_raw(pid);
        let status = reaper::watch(pid);
        drop(control);
        reaper::wait(&helper).await;

        let ends = match console {
            Some(console) => Ends::terminal(&console, threads).context("receive the terminal")?,
            None => pipes,
        };
        let ends = Mutex::new(ends);
        Ok(Self {
            pid: pid.into(),
            plug_wait,
            status,
            ends,
            has_had_input: Arc::default(),
        })
    }

    pub fn pid(&self) -> u32 {
        self.pid.lock().as_raw().unsigned_abs()
    }

    /// Kills the process, and has `new` take its place. `new` must not have been reaped.
    pub fn replace(&self, new: Pid) -> Result<()> {
        let mut pid = self.pid.lock();
        if !reaper::rename(*pid, new) {
            return Err(Error::Refused("the container has stopped".into()));
        }
        let old = std::mem::replace(&mut *pid, new);
        nix::sys::signal::kill(old, nix::sys::signal::SIGKILL).context("end the waiting process")
    }

    pub fn spawned(&self) -> Spawned {
        Spawned {
            pid: self.pid(),
            plug_nanos: squeezy_util::nanos(self.plug_wait),
            ..Default::default()
        }
    }

    pub fn has_exited(&self) -> bool {
        self.status.borrow().is_some()
    }

    pub async fn wait(&self) -> u32 {
        reaper::wait(&self.status).await
    }

    pub fn signal(&self, signal: u32) -> Result<()> {
        // Reaping happens on this thread, so the pid cannot be reused between check and kill.
        if self.has_exited() {
            return Err(Error::NotFound("process already finished".into()));
        }
        self.has_had_input.store(true, Ordering::Relaxed);
        kill(self.pid(), signal)
    }
}

/// Sends any signal, real-time ones too. A process that has just gone is no error.
pub fn kill(pid: u32, signal: u32) -> Result<()> {
    // SAFETY: the call touches no memory.
    let result = unsafe { libc::kill(pid.cast_signed(), signal.cast_signed()) };
    match nix::errno::Errno::result(result) {
        Ok(_) | Err(nix::Error::ESRCH) => Ok(()),
        Err(error) => Err(Error::Invalid(format!("send signal {signal}: {error}"))),
    }
}

/// A process's entry in a listing, or `None` if it has gone.
pub fn describe(pid: u32) -> Option<Listed> {
    let process = procfs::process::Process::new(pid.cast_signed()).ok()?;
    // `Process::cmdline` would read all of it, and only if it is UTF-8.
    let (file, mut args) = (process.open_relative("cmdline").ok()?, Vec::new());
    file.take(MAX_COMMAND_LINE).read_to_end(&mut args).ok()?;
    let args = String::from_utf8_lossy(&args).replace('\0', " ");
    Some(Listed {
        pid,
        command_line: match args.trim() {
            "" => format!("[{}]", process.stat().ok()?.comm),
            args => args.into(),
        },
        ..Default::default()
    })
}

fn listen(path: &Path) -> Result<UnixListener> {
    let _ = std::fs::remove_file(path);
    UnixListener::bind(path).context("listen for the terminal")
}
