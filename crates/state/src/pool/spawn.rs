//! Starts a supervisor, which is the shim's program run in the VM's directory with one argument.

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixListener;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::OnceLock;

use crate::{SUPERVISOR_LOG, VmDir};
use squeezy_error::{Context, Result};

pub const SUPERVISOR_ARGUMENT: &str = "supervisor";

static PROGRAM: OnceLock<PathBuf> = OnceLock::new();

/// Sets the path of the shim's program. Only programs other than the shim need to call this.
pub fn set_supervisor_program(shim: PathBuf) {
    PROGRAM.get_or_init(|| shim);
}

/// Starts a supervisor that outlives this process, with `listener` as its standard input.
pub fn supervisor(dir: &VmDir, listener: UnixListener) -> Result<()> {
    let mut log = File::options();
    let log = log.create(true).append(true).open(dir.file(SUPERVISOR_LOG));
    // A shim runs its own program, which is of the VM's version even after an upgrade.
    let mut command = Command::new(PROGRAM.get().cloned().unwrap_or("/proc/self/exe".into()));
    if PROGRAM.get().is_none() {
        command.arg0(std::env::args_os().next().unwrap_or_default());
    }
    command.arg(SUPERVISOR_ARGUMENT).current_dir(dir.path());
    command.stdin(OwnedFd::from(listener)).stdout(Stdio::null());
    command.stderr(log.context("open the supervisor's log")?);
    in_own_session(command).context("start the supervisor")
}

/// Starts a program that outlives this process, and shares its standard error.
pub fn detached(program: &Path, arguments: &[&str]) -> io::Result<()> {
    let mut command = Command::new(program);
    command.args(arguments).current_dir("/");
    command.stdin(Stdio::null()).stdout(Stdio::null());
    in_own_session(command)
}

fn in_own_session(mut command: Command) -> io::Result<()> {
    // SAFETY: `setsid` is safe to call after a fork.
    unsafe { command.pre_exec(|| Ok(nix::unistd::setsid().map(drop)?)) };
    // Tokio reaps the child if it exits before this process.
    tokio::process::Command::from(command).spawn().map(drop)
}
