//! The supervisor: the process that owns one VM. The VM outlives it, and the next supervisor takes
//! over from the VM's files.
//!
//! ```text
//! shims ─▶ api ─▶ pod ─▶ state ─▶ vm ─┬─▶ vmm       the hypervisor's process
//!       (one for each)  (shared by    ├─▶ files     the file servers, and what the guest may see
//!                        all pods)    ├─▶ network   the trunk, and each pod's part of it
//!                                     ├─▶ cpu       the VM's weight and CPUs on the host
//!                                     ╰─▶ memory    who is granted what, and the cap on the host
//! ```
//!
//! A module imports only from those to its right.

mod api;
mod child;
pub mod console_text;
mod cpu;
mod current_pool;
mod files;
mod memory;
mod network;
mod pod;
mod slots;
mod state;
mod vm;
pub mod vmm;

use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use slog::{FnValue, Logger, error, info, o, warn};
use squeezy_cgroup::VmCgroup;
use squeezy_error::{Context, Error, Result};
use squeezy_logging::{log_failure, root, set_root};
use squeezy_state::counters::{Event, count};
use squeezy_state::process::raise_open_files;
use squeezy_state::{Identity, Pool, VERSION, VmDir};
use tokio::net::UnixListener;
use tokio::signal::unix::{SignalKind, signal};

use self::current_pool::CurrentPool;
use self::memory::Cap;
pub use self::memory::{HostMemory, sleep_disk};
use self::pod::Orphans;
use self::state::VmState;
use self::vm::Vm;

/// How long a spare waits before it boots, so as not to slow the pod whose start launched it.
const SPARE_DELAY: Duration = Duration::from_secs(2);

/// Why a supervisor's work is over.
enum Ending {
    /// The VM has no pod, and has been idle for long enough or was told to stop.
    Unused,
    /// The supervisor got SIGTERM, or has itself failed. The VM runs on, and its pods' shims will
    /// start another supervisor.
    HandOver,
    /// The VM has pods, and was told to stop.
    Stopped,
    Failed(Error),
}

/// Supervises the VM whose directory this process runs in, until that VM has gone.
pub async fn run() -> Result<()> {
    // The process's name would be `exe` otherwise.
    nix::sys::prctl::set_name(c"squeezy-vm").context("name the process")?;
    let dir = VmDir::at(std::env::current_dir().context("find the VM's directory")?);
    // A VM of an earlier version is given to this program only when none of its shims is left.
    if matches!(dir.header(), Ok(Some(header)) if header.version < VERSION) {
        let message = "stopping a VM of an earlier release, which has no pod";
        info!(root(), "{}", message);
        return stop_unknown(&dir).await;
    }
    let identity = match dir.identity() {
        Err(cause @ Error::Lost(_)) => {
            record_failure(&dir, &cause, &root());
            return stop_unknown(&dir).await;
        }
        identity => identity?,
    };
    let pool = CurrentPool::new(&dir, identity.pool.clone());
    let logged = pool.clone();
    let log = (dir.logger()).new(o!("pool" => FnValue(move |_| logged.get().to_string())));
    set_root(log.clone());
    // Abort on a panic: unwinding would run destructors that take the pods' networks down.
    std::panic::set_hook(Box::new(|panic| {
        error!(root(), "{}", panic);
        std::process::abort();
    }));
    let listener = inherited_listener().context("take the socket")?;
    let is_new = !vm::has_launched(&dir)?;
    let cap = Cap::new(&dir, &identity);

    let ending = match supervise(&dir, identity, is_new, pool, &cap, &listener, &log).await {
        Err(cause) if !is_new && !matches!(cause, Error::Lost(_)) => {
            warn!(log, "the VM is not taken over yet"; "cause" => %cause);
            match api::defer_clients(&listener, &cause).await {
                true => Ok(Ending::Stopped),
                false => Ok(Ending::HandOver),
            }
        }
        ending => ending,
    };
    match &ending {
        Ok(Ending::HandOver) => {
            info!(log, "handing the VM over to another supervisor");
            // Dropping anything would take the pods' networks down.
            std::process::exit(0)
        }
        Ok(Ending::Unused) => info!(log, "stopping the VM, which has no pod"),
        Ok(Ending::Stopped) => {
            info!(log, "stopping the VM with its pods, on request");
            let cause = Error::Failed("it was told to stop".into());
            log_failure(&log, dir.record_failure(&cause).context("record the stop"));
        }
        // A config error is not a VM failure, and recording it could evict a real failure's record.
        Err(Error::Invalid(_)) if vm::has_launched(&dir) == Ok(false) => {}
        Ok(Ending::Failed(cause)) | Err(cause) => record_failure(&dir, cause, &log),
    }
    log_failure(&log, cap.remove());
    log_failure(&log, dir.retire().await);
    // Pods that arrive later find the socket closed, and start again.
    if let (true, Err(error)) = (is_new, &ending) {
        api::refuse_waiting(&listener, error).await;
    }
    Ok(())
}

fn record_failure(dir: &VmDir, cause: &Error, log: &Logger) {
    error!(log, "VM failed"; "cause" => %cause);
    let recorded = dir.record_failure(cause);
    log_failure(log, recorded.context("record the failure"));
    // A config that is only being checked raises no alert.
    let header = dir.header().ok().flatten();
    if header.is_none_or(|header| header.pool.namespace != Pool::CHECK_NAMESPACE) {
        count(Event::Failure);
    }
}

/// Stops a VM whose identity cannot be read. Its cgroup has to be searched for.
async fn stop_unknown(dir: &VmDir) -> Result<()> {
    for cgroup in VmCgroup::find(&dir.name()) {
        log_failure(&root(), cgroup.remove().context("remove the VM's cgroup"));
    }
    dir.retire().await
}

fn inherited_listener() -> std::io::Result<UnixListener> {
    let socket = std::io::stdin().as_fd().try_clone_to_owned()?;
    let listener = std::os::unix::net::UnixListener::from(socket);
    listener.set_nonblocking(true)?;
    UnixListener::from_std(listener)
}

/// Boots the VM if it `is_new`, or else takes it over, and then serves it. An error means that the
/// VM never came into service.
async fn supervise(
    dir: &VmDir,
    identity: Identity,
    is_new: bool,
    pool: CurrentPool,
    cap: &Cap,
    listener: &UnixListener,
    log: &Logger,
) -> Result<Ending> {
    raise_open_files().context("raise the limit on open files")?;
    // Metrics are no reason to fail a VM.
    let readers = dir.publish().and_then(|()| dir.listen_for_readers());
    let readers = readers.inspect_err(|error| warn!(log, "{}", error)).ok();
    let mut terminated = signal(SignalKind::terminate()).context("handle SIGTERM")?;
    let start = std::time::Instant::now();
    while is_new && pool.is_spare() && start.elapsed() < SPARE_DELAY {
        tokio::time::sleep(SPARE_DELAY / 40).await;
    }
    let mut vm = Vm::boot_or_take_over(dir, &identity, is_new, cap, log).await?;
    if is_new && pool.is_spare() {
        match vm.warm_up().await {
            Ok(()) => info!(log, "spare ready"),
            Err(cause) => warn!(log, "the spare's warm-up failed"; "cause" => %cause),
        }
    }
    let state = Arc::new(VmState::new(dir, is_new, pool, vm.controls.clone(), log).await?);
    let orphans = match is_new {
        true => Arc::default(),
        false => Orphans::adopt_all(&state).await?,
    };

    let ending = tokio::select! {
        biased;
        symptom = vm.symptom() => {
            state.stop().await;
            return match vm.explain(symptom).await {
                cause @ Error::Lost(_) => Ok(Ending::Failed(cause)),
                cause => {
                    warn!(log, "lost touch with the VM"; "cause" => %cause);
                    Ok(Ending::HandOver)
                }
            };
        }
        () = state.run() => Ending::Unused,
        () = api::serve(listener, readers.as_ref(), &state, &orphans) => Ending::Stopped,
        _ = terminated.recv() => Ending::HandOver,
    };
    let ending = match ending {
        _ if state.data().ledger.pods().is_empty() => Ending::Unused,
        Ending::HandOver => return Ok(Ending::HandOver),
        ending => ending,
    };
    state.stop().await;
    Ok(ending)
}
