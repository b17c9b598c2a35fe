//! A stand-in is a container's pid on the host: a thread of the shim that only waits.
//!
//! containerd takes a task's pid for the host's, so the guest's would name a stranger. Clients
//! go on to use `/proc/PID`:
//!
//! - `ns/*` says whose namespaces to join, so each container needs its own pid.
//! - `ns/net` is where hooks and CNI put the container's interfaces.
//! - `ns/ipc` may be given to another runtime's container, so it must not be the host's.
//! - `root` is what `nerdctl cp` reads and writes, so it must not be the host's.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError, mpsc};
use std::thread::Builder;

use nix::sched::{CloneFlags, setns, unshare};
use nix::unistd::{chdir, chroot, gettid};
use procfs::process::Process;
use squeezy_network::{Namespace, on_a_thread};

const NAME: &str = "squeezy-task";

pub struct StandIn {
    pub pid: u32,
    alive: Mutex<Option<mpsc::Sender<()>>>,
}

/// Whether this pid is a stand-in, of any shim.
pub fn is_stand_in(pid: &str) -> bool {
    let stat = |pid| Process::new(pid).and_then(|process| process.stat());
    (pid.parse()).is_ok_and(|pid| stat(pid).is_ok_and(|stat| stat.comm == NAME))
}

impl StandIn {
    /// Starts one in the network namespace at `network`, or else in a new one.
    pub fn new(network: Option<&Path>) -> io::Result<Self> {
        let network = network.map(Namespace::open).transpose()?;
        let (alive, dropped) = mpsc::channel();
        let (tell, pid) = mpsc::channel();
        on_a_thread(|| {
            match network {
                Some(namespace) => setns(namespace, CloneFlags::CLONE_NEWNET)?,
                None => unshare(CloneFlags::CLONE_NEWNET)?,
            }
            unshare(CloneFlags::CLONE_NEWIPC)?;
            // This thread is about to end, and its directory then refuses every access. In an
            // empty one, a copy of the container's root would seem to succeed.
            unshare(CloneFlags::CLONE_FS)?;
            chroot(format!("/proc/{}", gettid()).as_str())?;
            chdir("/")?;
            let thread = Builder::new().name(NAME.into()).stack_size(64 << 10);
            thread.spawn(move || {
                let _ = tell.send(gettid().as_raw().unsigned_abs());
                let _ = dropped.recv();
            })
        })?;
        let pid = pid.recv().map_err(io::Error::other)?;
        let alive = Mutex::new(Some(alive));
        Ok(Self { pid, alive })
    }

    pub fn network(&self) -> PathBuf {
        format!("/proc/{}/ns/net", self.pid).into()
    }

    /// Ends the thread. As on runc, the pid and its namespace go when the container exits.
    pub fn end(&self) {
        *self.alive.lock().unwrap_or_else(PoisonError::into_inner) = None;
    }
}
