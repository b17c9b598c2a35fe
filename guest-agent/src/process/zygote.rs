//! The zygote: a copy of the agent from before it had threads or pods, which forks the agent's
//! short-lived processes.
//!
//! A fork of the agent itself would copy the descriptors and page tables of every pod, and would
//! need an exec to be rid of them.

use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::{UnixDatagram, UnixStream as StdStream};
use std::sync::OnceLock;

use nix::errno::Errno;
use nix::unistd::{ForkResult, Pid, dup2_stderr, dup2_stdin, dup2_stdout, fork};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use squeezy_error::{Context, Result};
use tokio::io::AsyncReadExt;
use tokio::net::UnixStream;

use super::reaper;
use crate::memory::partition::Partition;

const OOM_SCORE: &str = "/proc/self/oom_score_adj";
/// A request carries a socket, a partition and the three standard streams.
const DESCRIPTORS: usize = 5;

/// The agent's end of the zygote's socket.
static REQUESTS: OnceLock<UnixDatagram> = OnceLock::new();

/// What a new process is for.
#[derive(Clone, Copy)]
pub enum Role {
    Helper,
    Snapshots,
}

/// A new process, as it sees itself.
pub struct Child {
    pub role: Role,
    /// A socket to the agent.
    pub control: StdStream,
    pub partition: Partition,
}

/// Forks the zygote, whose children each run `main`. The caller must have only one thread.
pub fn start(main: impl Fn(Child) -> Option<()>) -> Result<Pid> {
    let doing = "start the zygote";
    let (ours, theirs) = UnixDatagram::pair().context(doing)?;
    // SAFETY: there is no other thread.
    match unsafe { fork() }.context(doing)? {
        ForkResult::Parent { child } => {
            REQUESTS.get_or_init(|| ours);
            Ok(child)
        }
        ForkResult::Child => {
            drop(ours);
            let served = serve(theirs).ok().and_then(main);
            std::process::exit(served.is_none().into())
        }
    }
}

fn receive(requests: &UnixDatagram) -> io::Result<(Role, Vec<OwnedFd>)> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(DESCRIPTORS))];
    let (mut passed, mut byte) = (RecvAncillaryBuffer::new(&mut space), [0]);
    let (data, flags) = (&mut [IoSliceMut::new(&mut byte)], RecvFlags::CMSG_CLOEXEC);
    rustix::io::retry_on_intr(|| recvmsg(requests, data, &mut passed, flags))?;
    let mut fds = Vec::new();
    if let Some(RecvAncillaryMessage::ScmRights(rights)) = passed.drain().next() {
        fds.extend(rights);
    }
    let roles = [Role::Helper, Role::Snapshots];
    let role = roles.into_iter().find(|role| byte == [*role as u8]);
    Ok((role.ok_or(Errno::EINVAL)?, fds))
}

/// Forks for each request, and returns in the child. If a fork fails, the agent sees its socket close.
fn serve(requests: UnixDatagram) -> io::Result<Child> {
    std::fs::write(OOM_SCORE, "-1000")?;
    loop {
        let (role, fds) = receive(&requests)?;
        let Ok([control, partition, stdin, stdout, stderr]) = <[_; DESCRIPTORS]>::try_from(fds)
        else {
            continue;
        };
        // The child is the agent's, so that the agent gets its exit status.
        let flags = libc::c_long::from(libc::CLONE_PARENT | libc::SIGCHLD);
        // SAFETY: this is a fork, and there is no other thread.
        if unsafe { libc::syscall(libc::SYS_clone, flags, 0_usize, 0_usize, 0_usize, 0_usize) } != 0
        {
            continue;
        }
        std::fs::write(OOM_SCORE, "0")?;
        dup2_stdin(stdin)?;
        dup2_stdout(stdout)?;
        dup2_stderr(stderr)?;
        let mut control = StdStream::from(control);
        control.write_all(&std::process::id().to_be_bytes())?;
        return Ok(Child {
            role,
            control,
            partition: partition.into(),
        });
    }
}

fn send(role: Role, fds: &[BorrowedFd; DESCRIPTORS]) -> io::Result<()> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(DESCRIPTORS))];
    let mut passed = SendAncillaryBuffer::new(&mut space);
    passed.push(SendAncillaryMessage::ScmRights(fds));
    let (requests, byte) = (REQUESTS.get().ok_or(Errno::ESRCH)?, [role as u8]);
    sendmsg(
        requests,
        &[IoSlice::new(&byte)],
        &mut passed,
        SendFlags::DONTWAIT,
    )?;
    Ok(())
}

/// Starts a process with these standard streams. Returns a socket to it, and its exit status.
pub async fn spawn(
    role: Role,
    partition: &Partition,
    stdio: [OwnedFd; 3],
) -> io::Result<(UnixStream, reaper::Status)> {
    // With one request at a time, the zygote's socket is never full.
    static TURN: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());
    let _turn = TURN.lock().await;
    let (ours, theirs) = StdStream::pair()?;
    let [stdin, stdout, stderr] = stdio.each_ref().map(AsFd::as_fd);
    send(
        role,
        &[theirs.as_fd(), partition.as_fd(), stdin, stdout, stderr],
    )?;
    drop((theirs, stdio));
    ours.set_nonblocking(true)?;
    let mut control = UnixStream::from_std(ours)?;
    let pid = Pid::from_raw(control.read_i32().await?);
    Ok((control, reaper::watch(pid)))
}

/// As [`spawn`], with `/dev/null` for each stream.
pub async fn spawn_silent(
    role: Role,
    partition: &Partition,
) -> io::Result<(UnixStream, reaper::Status)> {
    let null = || File::open("/dev/null").map(OwnedFd::from);
    spawn(role, partition, [null()?, null()?, null()?]).await
}
