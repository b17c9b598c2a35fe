//! The calls of the `squeezy` command. They have no timeout, and work on the last release's VMs.

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use procfs::process::{Process, all_processes};
use squeezy_error::{Context, Error, Result};
use squeezy_state::{SUPERVISOR_ARGUMENT, VmDir};

use super::connection::{Connection, answer};
use crate::agent::context;
use crate::wire::{Counted, CountersRequest, Empty, SleepOrder, SupervisorClient, VmStatus};

async fn connect(dir: &VmDir) -> Result<SupervisorClient> {
    let stream = dir.connect_if_alive().await?;
    let stream = stream.ok_or_else(|| Error::Unavailable("its supervisor has died".into()))?;
    Ok(Connection::new(stream).client)
}

pub async fn status(dir: &VmDir) -> Result<VmStatus> {
    answer(connect(dir).await?.status(context(), &Empty::new()).await)
}

/// Reads these counters of each container's and pod's cgroup.
pub async fn counters(dir: &VmDir, keys: &[&str]) -> Result<Vec<Counted>> {
    let mut request = CountersRequest::new();
    request.keys = keys.iter().map(ToString::to_string).collect();
    Ok(answer(connect(dir).await?.counters(context(), &request).await)?.all)
}

/// Sends new pods to another VM. This VM stops as soon as it is empty.
pub async fn drain(dir: &VmDir) -> Result<()> {
    answer(connect(dir).await?.drain(context(), &Empty::new()).await).map(drop)
}

/// Puts a pod to sleep, or wakes it. The last release's VMs cannot do this.
pub async fn order_sleep(dir: &VmDir, pod: u64, wakes: bool) -> Result<()> {
    let mut order = SleepOrder::new();
    (order.pod, order.wakes) = (pod, wakes);
    answer(connect(dir).await?.order_sleep(context(), &order).await).map(drop)
}

/// Stops the VM and its pods. Returns when the supervisor has exited.
pub async fn stop(dir: &VmDir) -> Result<()> {
    match answer(connect(dir).await?.stop(context(), &Empty::new()).await) {
        Err(Error::Unavailable(_)) => Ok(()),
        answer => answer.map(drop),
    }
}

/// Kills a supervisor that does not answer. The VM runs on, and can get a new supervisor.
pub fn kill_supervisor(dir: &VmDir) -> Result<()> {
    let doing = "kill its supervisor";
    let is_supervisor = |process: &Process| {
        let has_argument =
            |words: Vec<String>| words.get(1..) == Some(&[SUPERVISOR_ARGUMENT.into()]);
        process.cwd().is_ok_and(|cwd| cwd == dir.path())
            && process.cmdline().is_ok_and(has_argument)
    };
    let mut found = all_processes()
        .context(doing)?
        .flatten()
        .filter(is_supervisor);
    found.try_for_each(|process| kill(Pid::from_raw(process.pid), Signal::SIGKILL).context(doing))
}
