//! The steps for a process in a user namespace that libcontainer lacks, or has no right to take.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::path::PathBuf;

use libcontainer::syscall::syscall::create_syscall;
use nix::errno::Errno;
use nix::sched::{CloneFlags, setns};
use oci_spec::runtime::{PosixRlimit, User};
use rustix::fs::{FileType, fstat};
use serde::{Deserialize, Serialize};
use squeezy_error::{Context, Result};

/// The namespace that the helper must join for a process, by a path that only the agent's user can open.
#[derive(Serialize, Deserialize)]
pub enum Join {
    /// For a first process. libcontainer joins the user namespace, and could not open this afterwards.
    Network(PathBuf),
    /// For an exec, which libcontainer would leave in the guest's own user namespace.
    Users(PathBuf),
}

#[derive(Serialize, Deserialize)]
pub struct InUserNamespace {
    /// The host's uid and gid for the namespace's root.
    pub root: (u32, u32),
    pub rlimits: Vec<PosixRlimit>,
    pub join: Join,
}

/// The user namespace that an exec joins as its last step with the guest's own powers.
pub struct Entrance {
    namespace: File,
    root: (u32, u32),
}

/// Makes the standard streams the namespace's own, unless they are `/dev/null`.
fn give_stdio_to((uid, gid): (u32, u32)) -> Result<()> {
    let (stdin, stdout, stderr) = (io::stdin(), io::stdout(), io::stderr());
    for fd in [stdin.as_fd(), stdout.as_fd(), stderr.as_fd()] {
        let kind = FileType::from_raw_mode(fstat(fd).context("inspect stdio")?.st_mode);
        if kind.is_fifo() || fd.is_terminal() {
            let given = std::os::unix::fs::fchown(fd, Some(uid), kind.is_fifo().then_some(gid));
            given.context("give stdio to the user namespace")?;
        }
    }
    Ok(())
}

fn raise_hard_limit(wanted: &PosixRlimit) -> nix::Result<()> {
    let (resource, rlim_cur, rlim_max) = (wanted.typ() as u32, 0, 0);
    let mut limit = libc::rlimit { rlim_cur, rlim_max };
    // SAFETY: the call only writes the structure.
    Errno::result(unsafe { libc::getrlimit(resource, &raw mut limit) })?;
    limit.rlim_max = limit.rlim_max.max(wanted.hard());
    // SAFETY: the call only reads the structure.
    Errno::result(unsafe { libc::setrlimit(resource, &raw const limit) }).map(drop)
}

impl InUserNamespace {
    /// Runs in the helper. For an exec, returns what its process must still enter.
    pub fn prepare(&self) -> Result<Option<Entrance>> {
        (self.rlimits.iter().try_for_each(raise_hard_limit)).context("process.rlimits")?;
        match &self.join {
            Join::Network(path) => {
                let doing = "join the network namespace";
                setns(File::open(path).context(doing)?, CloneFlags::CLONE_NEWNET).context(doing)?;
                give_stdio_to(self.root).map(|()| None)
            }
            Join::Users(path) => Ok(Some(Entrance {
                namespace: File::open(path).context("open the user namespace")?,
                root: self.root,
            })),
        }
    }
}

impl Entrance {
    /// Joins the namespace as `user`, with all capabilities in it.
    pub fn enter(&self, user: &User) -> Result<()> {
        let (doing, calls) = ("join the user namespace", create_syscall());
        give_stdio_to(self.root)?;
        setns(&self.namespace, CloneFlags::CLONE_NEWUSER).context(doing)?;
        let groups = user.additional_gids().iter().flatten();
        let groups = Vec::from_iter(groups.map(|gid| (*gid).into()));
        let doing = "take the ids of process.user, which the user namespace must map";
        nix::unistd::setgroups(&groups).context(doing)?;
        (calls.set_id(user.uid().into(), user.gid().into())).context(doing)?;
        libcontainer::capabilities::reset_effective(&*calls).context(doing)
    }
}
