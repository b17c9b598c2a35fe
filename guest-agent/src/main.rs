//! PID 1 of a Squeezy VM: runs OCI containers, each in its partition.
//!
//! The agent itself is in no partition and no container's cgroup, and the kernel never picks
//! PID 1 as an OOM victim, so nothing that a container does with its memory reaches it.
//!
//! One thread serves every pod. Whatever may wait for the host's files, or for a lock that the
//! kernel holds long, goes to another through [`error::blocking`], or through a pod's
//! [`threads::Threads`] if that pod can make it wait. The agent logs to the console.

mod boot;
mod bundle;
mod cgroup;
mod clock;
mod container;
mod copier;
mod device;
mod disk;
mod env_files;
mod error;
mod helper;
mod memory;
mod mirror;
mod namespaces;
mod network;
mod partition;
mod pipe;
mod plugs;
mod pod;
mod port;
mod process;
mod reaper;
mod registry;
mod rehearsal;
mod resolver;
mod rootfs;
mod server;
mod service;
mod shares;
mod sleep;
mod stdio;
mod sub_path;
mod sysctls;
mod threads;
mod volume;

use std::process::ExitCode;

use error::{Context, Result};

fn main() -> ExitCode {
    let status = |served: Option<()>| served.map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS);
    match std::env::args().nth(1).as_deref() {
        Some(helper::ARGUMENT) => return status(helper::serve()),
        Some(copier::ARGUMENT) => return status(copier::serve()),
        Some(rehearsal::ARGUMENT) => return ExitCode::SUCCESS,
        _ => {}
    }
    if std::process::id() != 1 {
        eprintln!("squeezy-agent runs only as PID 1 of a Squeezy VM");
        return ExitCode::FAILURE;
    }
    if let Err(error) = run() {
        slog::error!(squeezy_logging::root(), "the agent failed"; "cause" => %error);
    }
    // Leaves the cause as the console's last line, which the kernel's panic would not.
    let _ = nix::sys::reboot::reboot(nix::sys::reboot::RebootMode::RB_POWER_OFF);
    ExitCode::FAILURE
}

fn run() -> Result<()> {
    boot::set_up()?;
    tokio::runtime::Builder::new_current_thread()
        .max_blocking_threads(threads::IN_ALL)
        .enable_all()
        .build()
        .context("start the runtime")?
        .block_on(server::serve())
}
