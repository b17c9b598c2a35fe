//! Reaps every child, as PID 1 must, and reports the exit status of each watched process.

use std::collections::BTreeMap;

use nix::unistd::Pid;
use parking_lot::Mutex;
use tokio::signal::unix::Signal;
use tokio::sync::watch;

/// A process's exit status as a shell gives it, or `None` while the process runs.
pub type Status = watch::Receiver<Option<u32>>;

/// What containerd reports when the real status is lost.
pub const UNKNOWN_STATUS: u32 = 255;

static WATCHED: Mutex<BTreeMap<Pid, watch::Sender<Option<u32>>>> = Mutex::new(BTreeMap::new());

pub fn watch(pid: Pid) -> Status {
    let gone = nix::sys::signal::kill(pid, None).is_err();
    let (sender, status) = watch::channel(gone.then_some(UNKNOWN_STATUS));
    if !gone {
        WATCHED.lock().insert(pid, sender);
    }
    status
}

/// Has the watchers of `old` watch `new` instead. Returns false if `old` has exited.
pub fn rename(old: Pid, new: Pid) -> bool {
    let mut watched = WATCHED.lock();
    let sender = watched.remove(&old);
    sender.map(|sender| watched.insert(new, sender)).is_some()
}

pub async fn wait(status: &Status) -> u32 {
    let mut status = status.clone();
    let status = status.wait_for(Option::is_some).await;
    status.map_or(None, |s| *s).unwrap_or(UNKNOWN_STATUS)
}

pub async fn run(mut sigchld: Signal) {
    while sigchld.recv().await.is_some() {
        while let Some((pid, status)) = reap_one() {
            if let Some(sender) = WATCHED.lock().remove(&pid) {
                sender.send_replace(Some(status));
            }
        }
    }
}

/// Reaps one child that has exited. `nix::waitpid` would lose a child killed by a real-time signal.
fn reap_one() -> Option<(Pid, u32)> {
    let mut raw = 0;
    // SAFETY: `raw` is valid for the call to write.
    let pid = unsafe { libc::waitpid(-1, &raw mut raw, libc::WNOHANG | libc::__WALL) };
    let status = if libc::WIFSIGNALED(raw) {
        128 + libc::WTERMSIG(raw)
    } else {
        libc::WEXITSTATUS(raw)
    };
    (pid > 0).then(|| (Pid::from_raw(pid), status.unsigned_abs()))
}
