//! Tasks that watch a container for exits, OOM kills and the death of its payer or stand-in.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use containerd_shim_protos::api::Status;
use containerd_shim_protos::events::task::{TaskExit, TaskOOM};
use slog::{info, warn};
use squeezy_api::Request;
use squeezy_api::agent::{self, context};
use squeezy_error::{Error, Result};
use squeezy_logging::log_failure;
use squeezy_protocol::agent::{Ooms, Partition, WaitOomRequest};
use squeezy_state::counters::{Event, Unplug};
use squeezy_util::Size;

use super::process::Process;
use super::{Container, termination_log};
use crate::exit::{Exit, KILLED, UNKNOWN_STATUS};
use crate::resources::accounting::PayerWatch;

/// How long a container's exit event waits for its execs' exit events, which are published first.
const EXECS_TIMEOUT: Duration = Duration::from_secs(5);
/// The least time between two OOM events, however fast the guest reports them.
const OOM_INTERVAL: Duration = Duration::from_millis(100);
/// The most that one report adds to the node's count, which a guest could otherwise overflow.
const MAX_KILLS_AT_ONCE: u64 = 1 << 16;

/// Waits for a process to exit, and then tells containerd.
pub async fn exit(container: Arc<Container>, process: Arc<Process>) {
    let waited = agent::wait(container.lease.agent.wait(context(), &process.reference)).await;
    let log = |notice: &String| warn!(container.log, "{}", notice);
    let exit = match &waited {
        Ok(exit) => {
            let is_oom = exit.status == KILLED && exit.ooms.kills > 0;
            let oom = oom_cause(&container, &exit.ooms, 0).filter(|_| is_oom);
            // `report_ooms` logs the cause of an OOM kill.
            let other = || container.live.killed_because.get().cloned().inspect(log);
            Exit::now(exit.status, oom.or_else(other))
        }
        Err(error) => {
            let cause = container.lease.dir.explain(error.clone()).to_string();
            Exit::now(UNKNOWN_STATUS, Some(cause).inspect(log))
        }
    };
    if process.is_first() {
        let execs: Vec<_> = container.execs().values().cloned().collect();
        let running = execs.iter().filter(|exec| exec.status() == Status::RUNNING);
        let exits = futures::future::join_all(running.map(|exec| exec.exit_watch().wait()));
        let _ = tokio::time::timeout(EXECS_TIMEOUT, exits).await;
        if let Some(sockets) = &container.sockets {
            sockets.drain().await;
        }
        for (mount, copies) in container.env_files.iter().filter(|_| waited.is_ok()) {
            let refreshed = copies.refresh(&container.lease, container.number(), *mount);
            log_failure(&container.log, refreshed.await);
        }
    }

    let change = container.change.lock().await;
    if let Ok(exit) = &waited {
        report_ooms(&container, &exit.ooms);
        if exit.ooms.kills > 0 && exit.status == KILLED {
            // CRI hears of the exit through Wait, and must have the reason by then.
            container.events.flush().await;
        }
    }
    let id = if process.is_first() {
        info!(container.log, "container exited"; "status" => exit.status);
        if let Some((path, notice)) = container.termination_log.clone().zip(exit.notice.clone()) {
            log_failure(&container.log, termination_log::append(path, notice).await);
        }
        container.release_host_resources().await;
        if let Some(limits) = &container.pod_limits {
            limits.exit(container.number());
        }
        &container.id
    } else {
        &process.exec_id
    };
    container.events.publish(TaskExit {
        container_id: container.id.clone(),
        id: id.clone(),
        pid: container.stand_in.pid,
        exit_status: exit.status,
        exited_at: Some(exit.at.clone()).into(),
        ..Default::default()
    });
    process.set_exit(exit);
    drop(change);

    if process.is_first() && waited.is_ok() {
        log_failure(&container.log, release_memory(&container).await);
    }
}

/// The cause of an OOM kill, unless it was the container's own limit. The first `seen_vm_full`
/// kills by a full VM have been reported already.
fn oom_cause(container: &Container, ooms: &Ooms, seen_vm_full: u64) -> Option<String> {
    if ooms.vm_full > seen_vm_full {
        return Some(format!(
            "out of memory: the VM is full, it has reached [vm] max_memory ({})",
            container.lease.max_memory
        ));
    }
    let limit = Size::new(ooms.pod_limit);
    (limit > Size::ZERO).then(|| {
        format!(
            "out of memory: the pod is at its limit of {limit}, which covers its files in memory \
             and what its earlier containers have left"
        )
    })
}

/// Lowers the grant, once the guest has unplugged the partition of a container that has exited.
async fn release_memory(container: &Container) -> Result<()> {
    let (lease, reference) = (&container.lease, container.reference());
    if !container.is_pause {
        match agent::call(lease.agent.wait_unplugged(context(), &reference)).await {
            Ok(partition) if partition.used == 0 && partition.plugged > 0 => {
                let plugged = Size::new(partition.plugged);
                warn!(container.log, "the unplug of {} has stalled", plugged);
            }
            Ok(partition) => count_unplug(container, &partition),
            Err(Error::NotFound(_)) => return Ok(()),
            Err(error) => return Err(error),
        }
    }
    // If the container has been deleted meanwhile, the grant has been lowered already.
    match lease.call(Request::Exited(reference.container)).await {
        Err(Error::NotFound(_) | Error::Unavailable(_)) => Ok(()),
        result => result,
    }
}

fn count_unplug(container: &Container, partition: &Partition) {
    // The unplug has no duration yet if a page still holds a block back.
    if partition.drain_nanos == 0 {
        return;
    }
    let unplug = Unplug {
        at: SystemTime::now(),
        pool: container.lease.pool.to_string(),
        container: container.names.label(&container.id),
        returned: Size::new(partition.unplugged),
        took: Duration::from_nanos(partition.drain_nanos),
    };
    container.lease.count(Event::Unplug(unplug));
}

/// Publishes, logs and counts the OOM kills that are new.
fn report_ooms(container: &Container, ooms: &Ooms) {
    let reported = &container.live.reported_oom_kills;
    let more = (ooms.kills).saturating_sub(reported.fetch_max(ooms.kills, Relaxed));
    if more > 0 {
        warn!(container.log, "OOM kill"; "processes" => more);
        let seen_vm_full = (container.live.reported_vm_full).fetch_max(ooms.vm_full, Relaxed);
        if let Some(cause) = oom_cause(container, ooms, seen_vm_full) {
            warn!(container.log, "{}", cause);
        }
        publish_oom(container, more);
    }
}

fn publish_oom(container: &Container, kills: u64) {
    container.events.publish(TaskOOM {
        container_id: container.id.clone(),
        ..Default::default()
    });
    (container.lease).count(Event::OomKills(kills.min(MAX_KILLS_AT_ONCE)));
}

/// Kills the container if the host's OOM killer chooses its payer. A pause container is killed
/// however its payer dies, since the pod's systemd scope would not outlast that payer. On runc,
/// too, a pod ends with its pause process.
pub async fn payer(container: Arc<Container>, watch: PayerWatch) {
    let killed = tokio::select! {
        biased;
        _ = container.first.exit_watch().wait() => return,
        killed = watch.by_oom() => killed,
    };
    // The exit is published under this lock, and CRI must have heard of the OOM by then.
    let change = container.change.lock().await;
    if container.first.exit().is_some() {
        return;
    }
    (container.account.iter()).for_each(|account| account.remove(container.number()));
    let _guard = match killed {
        Ok(guard) => guard,
        Err(cause) if container.is_pause => return container.kill_because(cause).await,
        Err(cause) => {
            let log = &container.log;
            return warn!(log, "the pod's cgroup may not show all of its memory"; "cause" => %cause);
        }
    };
    let cause = "out of memory: the node is full, and its OOM killer chose this container";
    container.kill_because(cause).await;
    publish_oom(&container, 1);
    container.events.flush().await;
    drop(change);
    let reference = container.reference();
    let _ = agent::call(container.lease.agent.wait_unplugged(context(), &reference)).await;
}

/// Kills the container if its stand-in is killed.
pub async fn stand_in(container: Arc<Container>) {
    container.stand_in.ended().await;
    // A normal exit ends the stand-in too, and records the exit before it releases this lock.
    let _change = container.change.lock().await;
    if container.first.exit().is_none() {
        let cause = "its pid on the host was killed";
        container.kill_because(cause).await;
    }
}

/// Reports each OOM kill as it happens, since a kill need not end the container.
pub async fn ooms(container: Arc<Container>) {
    let mut request = WaitOomRequest::new();
    request.container = container.number();
    // A call fails only when the container or the VM has gone, which `exit` reports.
    while let Ok(ooms) = agent::wait(container.lease.agent.wait_oom(context(), &request)).await {
        if ooms.kills <= request.seen_kills || container.first.exit().is_some() {
            return;
        }
        report_ooms(&container, &ooms);
        request.seen_kills = ooms.kills;
        tokio::time::sleep(OOM_INTERVAL).await;
    }
}
