//! User namespaces. The guest's ids are the host's, so a namespace has the maps of the host's spec.

use std::fs::{self, File};
use std::io;
use std::path::PathBuf;

use nix::sched::{CloneFlags, clone};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use squeezy_error::{Context, Result};
use squeezy_network::Namespace;
use squeezy_protocol::agent::IdMaps;

const STACK_BYTES: usize = 16 << 10;

/// A process that only holds new namespaces, which no thread of the agent could make. The agent's
/// reaper waits for it.
struct Holder(Pid);

impl Holder {
    fn new(namespaces: CloneFlags) -> io::Result<Self> {
        let (mut stack, flags) = (vec![0; STACK_BYTES], namespaces | CloneFlags::CLONE_FILES);
        let wait = || loop {
            nix::unistd::pause();
        };
        // SAFETY: the child has its own memory, and makes only a system call.
        let child = unsafe { clone(Box::new(wait), &mut stack, flags, Some(libc::SIGCHLD)) };
        Ok(Self(child?))
    }

    fn file(&self, name: &str) -> PathBuf {
        format!("/proc/{}/{name}", self.0).into()
    }
}

impl Drop for Holder {
    fn drop(&mut self) {
        let _ = kill(self.0, Signal::SIGKILL);
    }
}

/// A user namespace, held open.
pub struct Users {
    pub maps: IdMaps,
    pub namespace: File,
}

impl Users {
    fn of(holder: &Holder, maps: &IdMaps) -> Result<Self> {
        fs::write(holder.file("uid_map"), &maps.uids).context("apply the uidMappings")?;
        fs::write(holder.file("gid_map"), &maps.gids).context("apply the gidMappings")?;
        Ok(Self {
            namespace: File::open(holder.file("ns/user")).context("open a user namespace")?,
            maps: maps.clone(),
        })
    }

    pub fn new(maps: &IdMaps) -> Result<Self> {
        let holder = Holder::new(CloneFlags::CLONE_NEWUSER);
        Self::of(&holder.context("make a user namespace")?, maps)
    }

    /// Makes a user namespace, and a network namespace that it owns.
    pub fn with_network(maps: &IdMaps) -> Result<(Self, Namespace)> {
        let holder = Holder::new(CloneFlags::CLONE_NEWUSER | CloneFlags::CLONE_NEWNET);
        let holder = holder.context("make a user namespace")?;
        let network = Namespace::open(&holder.file("ns/net"));
        Ok((
            Self::of(&holder, maps)?,
            network.context("make a network namespace")?,
        ))
    }
}

/// The host's uid and gid for the root of a namespace with these maps.
pub fn root_of(maps: &IdMaps) -> Option<(u32, u32)> {
    let root = |map: &str| {
        let rest = map.lines().find_map(|line| line.strip_prefix("0 "))?;
        rest.split_once(' ')?.0.parse().ok()
    };
    root(&maps.uids).zip(root(&maps.gids))
}
