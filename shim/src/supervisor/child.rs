//! Starts a process that serves the VM. It is in the VM's cgroup, and outlives the supervisor.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

use nix::sched::{CloneFlags, setns};
use nix::unistd::{Gid, Uid, fchown, setgid, setgroups, setuid};
use rustix::io::{FdFlags, fcntl_setfd};

use super::process::ProcessId;

/// A process's user is this plus its pid, so that no two VMs can ever trace each other. The range
/// is one that neither distributions nor systemd give out.
const FIRST_UID: u32 = 0x7000_0000;

/// What all of a VM's processes get.
pub struct Surroundings {
    /// For standard output and error.
    pub console: File,
    pub cgroup: File,
}

/// All that is left to a process that is not root.
pub struct Confinement {
    pub network: OwnedFd,
    pub groups: Vec<Gid>,
    /// It becomes their owner.
    pub files: Vec<File>,
}

impl Confinement {
    fn enter(&self) -> nix::Result<()> {
        let id = FIRST_UID + std::process::id();
        let (uid, gid) = (Uid::from_raw(id), Gid::from_raw(id));
        setns(&self.network, CloneFlags::CLONE_NEWNET)?;
        (self.files.iter()).try_for_each(|file| fchown(file, Some(uid), Some(gid)))?;
        setgroups(&self.groups)?;
        setgid(gid)?;
        setuid(uid)?;
        nix::sys::prctl::set_no_new_privs()
    }
}

pub struct Launcher {
    pub command: Command,
    pub confinement: Option<Confinement>,
    passed: Vec<OwnedFd>,
}

impl Launcher {
    pub fn new(program: &Path) -> Self {
        let mut command = Command::new(program);
        command.stdin(Stdio::null()).current_dir("/");
        // containerd's environment may hold a proxy's password.
        command
            .env_clear()
            .envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        Self {
            command,
            confinement: None,
            passed: Vec::new(),
        }
    }

    /// Returns the number that the child will know it by. With descriptors in place of paths,
    /// nothing that a user wrote ends up inside an option.
    pub fn pass(&mut self, fd: impl Into<OwnedFd>) -> RawFd {
        let fd = fd.into();
        let number = fd.as_raw_fd();
        self.passed.push(fd);
        number
    }

    pub fn spawn(self, surroundings: &Surroundings) -> io::Result<ProcessId> {
        let Self {
            mut command,
            confinement,
            passed,
        } = self;
        let mut cgroup = surroundings.cgroup.try_clone()?;
        let prepare = move || {
            nix::unistd::setsid()?;
            cgroup.write_all(b"0")?;
            confinement.iter().try_for_each(Confinement::enter)?;
            let inherit = |fd| fcntl_setfd(fd, FdFlags::empty());
            Ok(passed.iter().try_for_each(inherit)?)
        };
        // SAFETY: the closure allocates nothing and only makes system calls, so it is safe after
        // a fork.
        unsafe { command.pre_exec(prepare) };
        command.stdout(surroundings.console.try_clone()?);
        command.stderr(surroundings.console.try_clone()?);
        ProcessId::of(command.spawn()?.id())
    }
}
