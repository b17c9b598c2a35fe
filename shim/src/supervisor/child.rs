//! A process that serves the VM, and must not outlive the supervisor.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::path::Path;
use std::process::Stdio;

use rustix::io::{FdFlags, fcntl_setfd};
use rustix::process::{Signal, set_parent_process_death_signal};
use tokio::process::{Child, Command};

use super::console::Console;

pub struct Launcher {
    pub command: Command,
    passed: Vec<OwnedFd>,
}

impl Launcher {
    pub fn new(program: &Path) -> Self {
        let passed = Vec::new();
        let mut command = Command::new(program);
        command.stdin(Stdio::null()).stdout(Stdio::null());
        command.kill_on_drop(true);
        Self { command, passed }
    }

    /// Returns the number that the child will know it by. With descriptors in place of paths,
    /// nothing that a user wrote ends up inside an option.
    pub fn pass(&mut self, fd: impl Into<OwnedFd>) -> RawFd {
        let fd = fd.into();
        let number = fd.as_raw_fd();
        self.passed.push(fd);
        number
    }

    /// What the child complains of goes to `console`.
    pub fn spawn(self, console: &Console) -> io::Result<Child> {
        let Self {
            mut command,
            passed,
        } = self;
        let prepare = move || {
            set_parent_process_death_signal(Some(Signal::KILL))?;
            let inherit = |fd| fcntl_setfd(fd, FdFlags::empty());
            Ok(passed.iter().try_for_each(inherit)?)
        };
        // SAFETY: the closure makes only `prctl` and `fcntl` calls, which are safe after a fork.
        unsafe { command.pre_exec(prepare) };
        command.stderr(console.writer()?).spawn()
    }
}
