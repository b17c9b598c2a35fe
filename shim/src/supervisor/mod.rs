//! The process that owns one VM. The VM outlives it, and the next takes over from its files.
//!
//! ```text
//! shims ─▶ connection ─▶ lease (one for each pod) ─queue─▶ driver ─▶ ledger   who is granted what
//!               │          ├─▶ network, forward              ├─────▶ exports  what the guest may see
//!               ╰─tunnels─▶╰─▶ agent ◀───────────────────────┴─────▶ vm       QEMU and virtiofsd
//! ```

mod cap;
mod child;
mod connection;
mod console;
mod driver;
mod exports;
mod forward;
mod heartbeat;
mod launch;
mod lease;
mod ledger;
mod memory;
mod network;
mod process;
mod qemu;
mod share;
mod status;
mod sysctls;
mod virtiofsd;
mod vm;

use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::Duration;

use squeezy_protocol::supervisor::SUPERVISOR_LOG;
use tokio::net::UnixListener;
use tokio::signal::unix::{SignalKind, signal};

use self::cap::Cap;
use self::driver::{Driver, Handle};
use self::vm::Vm;
use crate::error::{Context, Error, Result, log_failure};
use crate::state::{Identity, VmDir, tally};

pub const ARGUMENT: &str = "supervisor";

/// Starts a supervisor that will outlive this process. The socket is its standard input.
pub fn start(dir: &VmDir, listener: std::os::unix::net::UnixListener) -> Result<()> {
    let mut log = std::fs::File::options();
    let log = log.create(true).append(true).open(dir.file(SUPERVISOR_LOG));
    // This very program, of the VM's version, even if an upgrade has replaced the file.
    let mut command = Command::new("/proc/self/exe");
    command.arg0(std::env::args_os().next().unwrap_or_default());
    command.arg(ARGUMENT).current_dir(dir.path());
    command.stdin(OwnedFd::from(listener)).stdout(Stdio::null());
    command.stderr(log.context("open the supervisor's log")?);
    // SAFETY: `setsid` is safe to call after a fork.
    unsafe { command.pre_exec(|| Ok(nix::unistd::setsid().map(drop)?)) };
    // Tokio reaps it, should it end first.
    let spawned = tokio::process::Command::from(command).spawn();
    spawned.map(drop).context("start the supervisor")
}

enum Ending {
    /// It has been empty for long enough, or has no pod and was told to stop.
    Idle,
    /// The pods' shims will start another supervisor.
    HandOver,
    /// It has pods, and was told to stop.
    Stopped,
    Failed(Error),
}

pub async fn run() -> Result<()> {
    env_logger::Builder::new()
        .filter_level(log::LevelFilter::Off)
        .filter_module(env!("CARGO_CRATE_NAME"), log::LevelFilter::Info)
        .format_target(false)
        .format_timestamp_millis()
        .init();
    // The next supervisor can take over from a crash, but not from an unwinding.
    std::panic::set_hook(Box::new(|panic| {
        log::error!("{panic}");
        std::process::abort();
    }));
    // It would be `exe` otherwise.
    let _ = nix::sys::prctl::set_name(c"squeezy-vm");
    let dir = VmDir::at(std::env::current_dir().context("find the VM's directory")?);
    let identity = dir.identity()?;
    let listener = inherited_listener().context("take the socket")?;
    let is_new = !launch::has_launched(&dir);
    let cap = Cap::new(&dir, &identity.plan);

    let ending = supervise(&dir, &identity, &cap, &listener).await;
    match &ending {
        // With nothing dropped, which would take the pods' networks down.
        Ok(Ending::HandOver) => std::process::exit(0),
        Ok(Ending::Idle) => {}
        Ok(Ending::Stopped) => {
            let cause = Error::Failed("it was told to stop".into());
            log_failure(dir.record_failure(&cause).context("record the stop"));
        }
        Ok(Ending::Failed(error)) | Err(error) => {
            log::error!("{error}");
            log_failure(dir.record_failure(error).context("record the failure"));
            tally(|tally| tally.failures += 1).await;
        }
    }
    log_failure(cap.remove());
    log_failure(dir.retire(&identity).await);
    // Any other pod that has arrived finds the socket closed, and starts anew.
    if let (true, Err(error)) = (is_new, &ending) {
        connection::refuse_waiting(&listener, error).await;
    }
    Ok(())
}

fn inherited_listener() -> std::io::Result<UnixListener> {
    let socket = std::io::stdin().as_fd().try_clone_to_owned()?;
    let listener = std::os::unix::net::UnixListener::from(socket);
    listener.set_nonblocking(true)?;
    UnixListener::from_std(listener)
}

/// An error means that the VM never came into service.
async fn supervise(
    dir: &VmDir,
    identity: &Identity,
    cap: &Cap,
    listener: &UnixListener,
) -> Result<Ending> {
    // Each pod takes several descriptors.
    let files = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    let files = rustix::process::Rlimit {
        current: files.maximum,
        ..files
    };
    rustix::process::setrlimit(rustix::process::Resource::Nofile, files)
        .context("raise the limit on open files")?;
    let mut terminated = signal(SignalKind::terminate()).context("handle SIGTERM")?;

    let mut vm = Vm::boot_or_take_over(dir, &identity.plan, cap).await?;
    log::info!("supervising the VM of pool {}", identity.pool);
    let (mut driver, handle) = Driver::new(dir, identity, vm.controls.clone())?;
    lease::adopt_all(&handle, driver.pods())?;

    let ending = tokio::select! {
        biased;
        symptom = vm.symptom() => return Ok(Ending::Failed(vm.explain(symptom).await)),
        () = driver.run() => return Ok(Ending::Idle),
        () = accept(listener, &handle) => return Ok(Ending::Idle),
        () = handle.stop.notified() => Ending::Stopped,
        _ = terminated.recv() => Ending::HandOver,
    };
    Ok(if driver.pods().is_empty() {
        Ending::Idle
    } else {
        ending
    })
}

async fn accept(listener: &UnixListener, handle: &Handle) {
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
