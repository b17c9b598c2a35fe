//! PID 1 of a Squeezy VM: runs OCI containers, each in its partition.
//!
//! The agent itself is in no partition and no container's cgroup, and the kernel never picks PID 1
//! as an OOM victim, so a container's use of memory cannot kill the agent.
//!
//! One thread serves every pod. Whatever may wait for the host's files, or for a long-held kernel
//! lock, goes to another thread through [`squeezy_error::blocking`], or through a pod's
//! [`sys::threads::Threads`] if that pod can make it wait. The agent logs to the console.
//!
//! ```text
//! rpc ─▶ snapshot ─▶ pod ─▶ storage ─▶ process ─▶ memory ─▶ sys
//!                     ╰───▶ network ────────────────────────╯
//! ```
//!
//! A module imports only from the modules to its right.

mod boot;
mod memory;
mod network;
mod pod;
mod process;
mod rpc;
mod snapshot;
mod storage;
mod sys;

use std::process::ExitCode;

use squeezy_error::{Context, Error, Result};

use self::pod::warm_up;
use self::process::helper;
use crate::process::reaper;
use crate::process::zygote::{self, Role};

fn main() -> ExitCode {
    if std::env::args().nth(1).as_deref() == Some(warm_up::ARGUMENT) {
        return ExitCode::SUCCESS;
    }
    if std::process::id() != 1 {
        eprintln!("squeezy-agent runs only as PID 1 of a Squeezy VM");
        return ExitCode::FAILURE;
    }
    if let Err(error) = run() {
        slog::error!(squeezy_logging::root(), "the agent failed"; "cause" => %error);
    }
    // Powering off leaves the cause as the console's last line, which a kernel panic would not.
    let _ = nix::sys::reboot::reboot(nix::sys::reboot::RebootMode::RB_POWER_OFF);
    ExitCode::FAILURE
}

fn run() -> Result<()> {
    boot::set_up()?;
    let mounts = helper::Template::take()?;
    let zygote = zygote::start(move |child| match child.role {
        Role::Helper => helper::serve(child, &mounts),
        Role::Snapshots => snapshot::worker::serve(child, &mounts),
    })?;
    tokio::runtime::Builder::new_current_thread()
        .max_blocking_threads(sys::threads::MAX_THREADS)
        .enable_all()
        .build()
        .context("start the runtime")?
        .block_on(async {
            let zygote = reaper::watch(zygote);
            tokio::select! {
                served = rpc::serve() => served,
                status = reaper::wait(&zygote) => {
                    Err(Error::Failed(format!("the zygote has exited with {status}")))
                }
            }
        })
}
