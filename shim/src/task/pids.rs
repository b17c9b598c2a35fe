//! The Pids call, which lists a container's processes by host pids.

use std::time::Duration;

use containerd_shim_protos::api::ProcessInfo;
use containerd_shim_protos::shim::oci::ProcessDetails;
use squeezy_api::agent::{self, context};
use squeezy_error::Result;

use crate::container::Container;
use crate::container::events::pack;
use crate::pod::Pod;

const TIMEOUT: Duration = Duration::from_secs(10);

fn info(pid: u32, exec_id: Option<String>) -> Result<ProcessInfo> {
    let mut info = ProcessInfo::new();
    info.pid = pid;
    if let Some(exec_id) = exec_id {
        let mut details = ProcessDetails::new();
        details.exec_id = exec_id;
        info.info = Some(pack("containerd.runc.v1", &details)?).into();
    }
    Ok(info)
}

/// Lists the processes. Since 1.7, a starting containerd waits for this with no timeout, and
/// deletes the task on an error. So if the VM does not answer, the list has only the task's own
/// pid.
pub async fn in_time(pod: &Pod, id: &str) -> Result<Vec<ProcessInfo>> {
    let listed = async { processes(&*pod.find(id).await?).await };
    match tokio::time::timeout(TIMEOUT, listed).await {
        Ok(listed) => listed,
        Err(_) => {
            let pid = (pod.container(id)).map_or(std::process::id(), |c| c.stand_in.pid);
            Ok(vec![info(pid, None)?])
        }
    }
}

async fn processes(container: &Container) -> Result<Vec<ProcessInfo>> {
    if container.first.exit().is_some() {
        return Ok(Vec::new());
    }
    // CRI asks each time that it gathers metrics, and shows the answer to nobody.
    if container.is_cri {
        return Ok(vec![info(container.stand_in.pid, None)?]);
    }
    let reference = container.reference();
    let listed = agent::call(container.lease.agent.pids(context(), &reference)).await?;
    let placeholders = &container.live.placeholders;
    let pids = placeholders.show(&listed.processes, &container.log).await?;
    let execs = container.execs();
    let described = pids.into_iter().zip(listed.processes).map(|(pid, guests)| {
        let exec = execs.values().find(|e| e.state().guest_pid == guests.pid);
        info(pid, exec.map(|exec| exec.exec_id.clone()))
    });
    described.collect()
}
