//! The process that owns one VM.
//!
//! ```text
//! shims ─▶ connection (a task each) ─queue─▶ driver ─▶ ledger   who is granted what
//!                ├─▶ network, forward          ├─────▶ exports  what the guest may see
//!                └── tunnels ─▶ agent ◀────────┴─────▶ vm       QEMU and virtiofsd
//! ```

mod child;
mod connection;
mod console;
mod driver;
mod exports;
mod forward;
mod ledger;
mod memory;
mod network;
mod qemu;
mod share;
mod virtiofsd;
mod vm;

use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::Duration;

use tokio::net::UnixListener;
use tokio::signal::unix::{SignalKind, signal};

use self::driver::Driver;
use self::exports::Exports;
use self::vm::Vm;
use crate::error::{Context, Result, log_failure};
use crate::state::{Identity, VmDir};

pub const ARGUMENT: &str = "supervisor";

/// Starts a supervisor that will outlive this process. The socket is its standard input.
pub fn start(dir: &VmDir, listener: std::os::unix::net::UnixListener) -> Result<()> {
    let log = std::fs::File::create(dir.file("supervisor.log")).context("make its log")?;
    let mut command = Command::new(std::env::current_exe().context("find this program")?);
    command.arg(ARGUMENT).current_dir(dir.path());
    command.stdin(OwnedFd::from(listener));
    command.stdout(Stdio::null()).stderr(log);
    // SAFETY: `setsid` is safe to call after a fork.
    unsafe { command.pre_exec(|| Ok(nix::unistd::setsid().map(drop)?)) };
    // Tokio reaps it, should it end first.
    let spawned = tokio::process::Command::from(command).spawn();
    spawned.map(drop).context("start the supervisor")
}

pub async fn run() -> Result<()> {
    env_logger::Builder::new()
        .filter_level(log::LevelFilter::Warn)
        .filter_module(env!("CARGO_CRATE_NAME"), log::LevelFilter::Info)
        .format_target(false)
        .format_timestamp_millis()
        .init();
    let dir = VmDir::current()?;
    let identity = dir.identity()?;
    let listener = inherited_listener().context("take the socket")?;

    let result = supervise(&dir, &identity, &listener).await;
    log_failure(dir.retire(&identity).await);
    log_failure(dir.remove());
    if let Err(error) = &result {
        connection::refuse_waiting(&listener, error).await;
    }
    result
}

fn inherited_listener() -> std::io::Result<UnixListener> {
    let socket = std::io::stdin().as_fd().try_clone_to_owned()?;
    let listener = std::os::unix::net::UnixListener::from(socket);
    listener.set_nonblocking(true)?;
    UnixListener::from_std(listener)
}

async fn supervise(dir: &VmDir, identity: &Identity, listener: &UnixListener) -> Result<()> {
    // Each pod takes several descriptors.
    let files = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    let files = rustix::process::Rlimit {
        current: files.maximum,
        ..files
    };
    rustix::process::setrlimit(rustix::process::Resource::Nofile, files)
        .context("raise the limit on open files")?;
    let mut terminated = signal(SignalKind::terminate()).context("handle SIGTERM")?;

    let (mut vm, shares) = Vm::boot(dir, &identity.plan).await?;
    log::info!("booted the VM of pool {}", identity.pool);

    let (driver, handle) = Driver::new(identity, &vm, Exports::new(shares));
    let result = tokio::select! {
        () = driver.run() => Ok(()),
        _ = terminated.recv() => Ok(()),
        error = vm.failure() => Err(error),
        () = accept(listener, handle) => Ok(()),
    };
    vm.stop().await;
    // A pod that arrived meanwhile is not refused: it finds the socket closed, and starts anew.
    log_failure(result);
    Ok(())
}

async fn accept(listener: &UnixListener, handle: driver::Handle) {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => drop(tokio::spawn(connection::serve(stream, handle.clone()))),
            Err(error) => {
                log::warn!("accept a shim: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}
