//! A stand-in is a container's pid on the host: a process that only waits.
//!
//! containerd treats a task's pid as a host pid, so a guest pid would name an unrelated process.
//! Clients go on to use `/proc/PID`:
//!
//! - `ns/*` says whose namespaces to join, so each container needs its own pid.
//! - `ns/net` is where hooks and CNI put the container's interfaces.
//! - `ns/pid`, `ns/ipc` and `ns/uts` may be given to another runtime's container, so they must not
//!   be the host's. That container can then trace the stand-in, which must have nothing to take.
//! - `root` is what `nerdctl cp` reads and writes, so it must not be the host's.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::ptr::null;
use std::sync::OnceLock;

use nix::sched::{CloneFlags, setns, unshare};
use nix::unistd::{chdir, chroot, gettid};
use rustix::fs::CWD;
use rustix::mount::{OpenTreeFlags, open_tree};
use squeezy_config::payer_program;
use squeezy_error::{Context, Result};
use squeezy_network::Namespace;
use squeezy_payer::STAND_IN;
use squeezy_util::mounts::{Change, set_attributes};
use squeezy_util::on_a_thread;
use tokio::process::{Child, Command};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

pub const NOBODY: u32 = 65534;

pub struct StandIn {
    pub pid: u32,
    /// Cancelling this token kills the process. The token is also cancelled if the process exits.
    ended: CancellationToken,
}

/// Opens the program of stand-ins and dialers on a read-only mount, so that `/proc/PID/exe` cannot
/// be written.
pub fn program() -> Result<&'static OwnedFd> {
    static OPENED: OnceLock<OwnedFd> = OnceLock::new();
    if let Some(program) = OPENED.get() {
        return Ok(program);
    }
    let path = payer_program()?;
    let doing = format!("open {}", path.display());
    let flags = OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC;
    let mount = open_tree(CWD, &path, flags).context(&doing)?;
    set_attributes(&mount, Change::Set(libc::MOUNT_ATTR_RDONLY)).context(&doing)?;
    Ok(OPENED.get_or_init(|| mount))
}

/// Runs in the forked child. It execs by descriptor, since the program is outside its root.
fn exec(program: &OwnedFd) -> io::Result<()> {
    let (arguments, environment) = ([STAND_IN.as_ptr(), null()], [null::<u8>()]);
    let (argv, envp) = (arguments.as_ptr(), environment.as_ptr());
    // SAFETY: these are system calls, which are safe after a fork, and both lists end in null.
    unsafe {
        // The stand-in is PID 1, and inherits the orphans of any process that joins its namespace.
        libc::signal(libc::SIGCHLD, libc::SIG_IGN);
        libc::close_range(3, u32::MAX, libc::CLOSE_RANGE_CLOEXEC.cast_signed());
        let (fd, path, flags) = (program.as_raw_fd(), c"".as_ptr(), libc::AT_EMPTY_PATH);
        libc::syscall(libc::SYS_execveat, fd, path, argv, envp, flags);
    }
    Err(io::Error::last_os_error())
}

/// Moves this thread to new namespaces, and spawns the stand-in, which runs until `pipe` closes.
fn spawn(network: Option<Namespace>, program: &'static OwnedFd, pipe: File) -> io::Result<Child> {
    match network {
        Some(namespace) => setns(namespace, CloneFlags::CLONE_NEWNET).map_err(|error| {
            io::Error::other(format!("linux.namespaces: network: {}", error.desc()))
        })?,
        None => unshare(CloneFlags::CLONE_NEWNET)?,
    }
    unshare(CloneFlags::CLONE_NEWPID | CloneFlags::CLONE_NEWIPC | CloneFlags::CLONE_NEWUTS)?;
    // The root is this thread's `/proc` directory, which refuses every access once the thread has
    // ended. With an empty directory, a copy of the container's root would seem to succeed.
    unshare(CloneFlags::CLONE_FS)?;
    chroot(format!("/proc/{}", gettid()).as_str())?;
    chdir("/")?;
    let mut command = Command::new("/");
    command.uid(NOBODY).gid(NOBODY).kill_on_drop(true);
    (command.stdout(pipe.try_clone()?).stderr(pipe.try_clone()?)).stdin(pipe);
    // SAFETY: `exec` makes only system calls.
    unsafe { command.pre_exec(|| exec(program)) }.spawn()
}

impl StandIn {
    /// Starts a stand-in in the network namespace at `network`, or else in a new namespace.
    pub fn new(network: Option<&Path>) -> Result<Self> {
        let network = network.map(Namespace::open).transpose();
        let network = network.context("linux.namespaces: network")?;
        let (doing, program, runtime) = ("make the container's pid", program()?, Handle::current());
        let (theirs, ours) = io::pipe().context(doing)?;
        let spawned = on_a_thread(|| {
            let _runtime = runtime.enter();
            spawn(network, program, OwnedFd::from(theirs).into())
        });
        let mut child = spawned.context(doing)?;
        let (pid, ended) = (child.id().unwrap_or_default(), CancellationToken::new());
        let (end, _on_exit) = (ended.clone(), ended.clone().drop_guard());
        tokio::spawn(async move {
            let _held = (ours, _on_exit);
            if end.run_until_cancelled(child.wait()).await.is_none() {
                let _ = child.kill().await;
            }
        });
        Ok(Self { pid, ended })
    }

    pub fn network(&self) -> PathBuf {
        format!("/proc/{}/ns/net", self.pid).into()
    }

    /// Ends the process. As on runc, the pid and its namespaces go when the container exits.
    pub fn end(&self) {
        self.ended.cancel();
    }

    /// Waits until [`Self::end`] has been called, or the process has been killed.
    pub async fn ended(&self) {
        self.ended.cancelled().await;
    }
}

impl Drop for StandIn {
    fn drop(&mut self) {
        self.end();
    }
}
