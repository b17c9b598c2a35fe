//! Starts a container's [payer](squeezy_payer), gives it orders, and follows it to its end.

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream as StdStream;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use nix::sys::ptrace::{self, Options};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::Pid;
use squeezy_payer::Order;
use squeezy_util::fd_path;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;
use tokio::sync::oneshot;

/// The shim's handle to a payer process, which exits when this is dropped.
pub struct Payer {
    pub pid: u32,
    socket: tokio::sync::Mutex<UnixStream>,
}

/// A guard that holds a killed payer in its ptrace exit stop. The OOM killer waits up to two
/// seconds for the exit before it picks another victim, which gives the guest time to return the
/// memory.
pub struct OomGuard {
    _release: oneshot::Sender<()>,
}

/// Traces a payer until it begins to exit, and then reaps it once the [`OomGuard`] is dropped.
fn follow(pid: Pid, dying: oneshot::Sender<OomGuard>) {
    // A host may forbid ptrace. The OOM killer may then take a second victim.
    let _ = ptrace::seize(pid, Options::PTRACE_O_TRACEEXIT);
    let (_release, released) = oneshot::channel();
    while let Ok(WaitStatus::Stopped(..) | WaitStatus::PtraceEvent(_, _, libc::PTRACE_EVENT_STOP)) =
        waitpid(pid, None)
    {
        let _ = ptrace::cont(pid, None);
    }
    drop(dying.send(OomGuard { _release }));
    let _ = released.blocking_recv();
    if ptrace::detach(pid, None).is_ok() {
        let _ = waitpid(pid, None);
    }
}

impl Payer {
    /// Starts a payer that allocates in `file`. The receiver fires when the payer begins to exit.
    pub fn start(program: &File, file: File) -> io::Result<(Self, oneshot::Receiver<OomGuard>)> {
        let (ours, theirs) = StdStream::pair()?;
        let mut command = Command::new(fd_path(program));
        command.arg0("squeezy-payer").env_clear().current_dir("/");
        command.stdin(OwnedFd::from(theirs)).stdout(file);
        let pid = command.stderr(Stdio::null()).spawn()?.id();
        let (dying, watch) = oneshot::channel();
        let thread = std::thread::Builder::new().stack_size(64 << 10);
        thread.spawn(move || follow(Pid::from_raw(pid.cast_signed()), dying))?;
        ours.set_nonblocking(true)?;
        let socket = UnixStream::from_std(ours)?.into();
        Ok((Self { pid, socket }, watch))
    }

    /// Keeps orders waiting until the result is dropped.
    pub async fn hold_orders(&self) -> impl Drop {
        self.socket.lock().await
    }

    /// Sends an order, and waits until the payer has allocated what it could.
    pub async fn pay(&self, order: &Order) -> io::Result<()> {
        let mut socket = self.socket.lock().await;
        socket.write_all(order.encode().as_flattened()).await?;
        socket.read_u8().await.map(drop)
    }
}
