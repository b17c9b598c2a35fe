//! Starts the VMM and the file servers. They run in the VM's cgroup, and outlive the supervisor.

use std::ffi::CStr;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, CpuSet, sched_setaffinity, setns, unshare};
use nix::unistd::{Gid, Pid, Uid, fchown, setgid, setgroups, setuid};
use rustix::fs::{Mode, OFlags};
use rustix::io::{FdFlags, fcntl_setfd};
use squeezy_state::process::ProcessId;

/// What each of a VM's processes starts with.
pub struct Inherited {
    /// The pipe for standard output and error.
    pub console: File,
    /// The `cgroup.procs` files of the VM's cgroup.
    pub cgroups: Vec<File>,
    /// The CPUs of that cgroup. The affinity inherited from containerd may be narrower.
    pub cpus: CpuSet,
    pub oom_score: &'static str,
}

/// A sandbox that runs a process as a unique user, with only these resources. The process starts
/// with a copy of the host's mounts, which [`crate::vmm::empty_root`] takes away.
pub struct Jail {
    /// The network namespace to join.
    pub network: OwnedFd,
    pub groups: Vec<Gid>,
    /// The files to `chown` to the new user.
    pub files: Vec<File>,
}

impl Jail {
    fn enter(&self) -> nix::Result<()> {
        // No two VMs can then trace each other.
        let id = squeezy_util::private_uid();
        let (uid, gid) = (Uid::from_raw(id), Gid::from_raw(id));
        setns(&self.network, CloneFlags::CLONE_NEWNET)?;
        unshare(CloneFlags::CLONE_NEWNS)?;
        let (none, flags) = (None::<&CStr>, MsFlags::MS_REC | MsFlags::MS_SLAVE);
        mount(none, c"/", none, flags, none)?;
        (self.files.iter()).try_for_each(|file| fchown(file, Some(uid), Some(gid)))?;
        setgroups(&self.groups)?;
        setgid(gid)?;
        setuid(uid)?;
        nix::sys::prctl::set_no_new_privs()
    }
}

/// The path by which a child reaches the file of a descriptor that it has been passed.
pub fn path_of(fd: RawFd) -> String {
    format!("/proc/self/fd/{fd}")
}

/// A command, with the descriptors that the child will inherit.
pub struct Launcher {
    pub command: Command,
    pub jail: Option<Jail>,
    passed: Vec<OwnedFd>,
}

impl Launcher {
    pub fn new(program: &Path) -> Self {
        let mut command = Command::new(program);
        command.stdin(Stdio::null()).current_dir("/");
        // containerd's environment may hold a proxy's password.
        let path = std::env::var_os("PATH").map(|path| ("PATH", path));
        command.env_clear().envs(path);
        Self {
            command,
            jail: None,
            passed: Vec::new(),
        }
    }

    /// Gives the child a descriptor, and returns its number. With descriptors in place of paths,
    /// nothing that a user wrote ends up inside an option.
    pub fn pass(&mut self, fd: impl Into<OwnedFd>) -> RawFd {
        let fd = fd.into();
        let number = fd.as_raw_fd();
        self.passed.push(fd);
        number
    }

    /// Passes several descriptors, and returns their numbers as text.
    pub fn pass_all(&mut self, fds: Vec<OwnedFd>) -> Vec<String> {
        Vec::from_iter(fds.into_iter().map(|fd| self.pass(fd).to_string()))
    }

    pub fn add(&mut self, option: &str, value: impl AsRef<str>) {
        self.command.args([option, value.as_ref()]);
    }

    /// Adds an option that names a file by descriptor. The child needs no access to the file's
    /// directories, but it reopens the file as its own user.
    pub fn add_file(&mut self, option: &str, path: &Path) -> io::Result<()> {
        let file = File::open(path)?;
        if file.metadata()?.mode() & 0o004 == 0 {
            let cause = format!("{path:?} must be readable by all");
            return Err(io::Error::other(cause));
        }
        let fd = self.pass(file);
        self.add(option, path_of(fd));
        Ok(())
    }

    pub fn spawn(self, inherited: &Inherited) -> io::Result<ProcessId> {
        let (mut command, jail, passed) = (self.command, self.jail, self.passed);
        let cgroups = inherited.cgroups.iter().map(File::try_clone);
        let cgroups = cgroups.collect::<io::Result<Vec<_>>>()?;
        let (cpus, score) = (inherited.cpus, inherited.oom_score);
        let prepare = move || {
            nix::unistd::setsid()?;
            (cgroups.iter()).try_for_each(|mut file| file.write_all(b"0"))?;
            sched_setaffinity(Pid::from_raw(0), &cpus)?;
            // A host may forbid a lower score than the one that is inherited.
            let own = rustix::fs::open(c"/proc/self/oom_score_adj", OFlags::WRONLY, Mode::empty());
            let _ = own.and_then(|own| rustix::io::write(own, score.as_bytes()));
            jail.iter().try_for_each(Jail::enter)?;
            let inherit = |fd| fcntl_setfd(fd, FdFlags::empty());
            Ok(passed.iter().try_for_each(inherit)?)
        };
        // SAFETY: the closure allocates nothing and only makes system calls, so it is safe after
        // a fork.
        unsafe { command.pre_exec(prepare) };
        command.stdout(inherited.console.try_clone()?);
        command.stderr(inherited.console.try_clone()?);
        ProcessId::of(command.spawn()?.id())
    }
}
