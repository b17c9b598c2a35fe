//! The guest's cgroup counters, as containerd's cgroup v2 metrics.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use containerd_shim_protos::cgroups_v2::metrics::{
    CPUStat, MemoryEvents, MemoryStat, Metrics, PidsStat,
};
use protobuf::MessageFull;
use protobuf::reflect::{ReflectValueBox, RuntimeFieldType, RuntimeType};
use squeezy_api::agent::{self, context};
use squeezy_error::{Context, Error, Result};

use crate::container::Container;

/// The protobuf package of [`Metrics`].
pub const PACKAGE: &str = "io.containerd.cgroups.v2";

const TIMEOUT: Duration = Duration::from_secs(5);

type Values = HashMap<String, u64>;

/// Reads a container's counters. containerd asks the node's tasks one after another, so once a shim
/// has timed out, the VM is marked as stalled and its shims stop waiting. Each still leaves a
/// request with the guest, and any answer clears the mark.
pub async fn read(container: Arc<Container>) -> Result<Values> {
    let dir = container.lease.dir.clone();
    let was_stalled = dir.is_stalled();
    let answered = async move {
        let turn = container.live.stats_request.clone().lock_owned().await;
        let (guest, reference) = (container.lease.agent.clone(), container.reference());
        let dir = container.lease.dir.clone();
        let asked = tokio::spawn(async move {
            let answer = agent::wait(guest.stats(context(), &reference)).await;
            dir.set_stalled(false);
            drop(turn);
            answer
        });
        Ok(asked.await.context("the shim failed")??.values)
    };
    let timeout = if was_stalled { Duration::ZERO } else { TIMEOUT };
    let answer = tokio::time::timeout(timeout, answered).await;
    if answer.is_err() && !was_stalled {
        dir.set_stalled(true);
    }
    answer.map_err(|_| Error::TimedOut("the VM does not answer".into()))?
}

/// Fills a message from one cgroup file. The message's fields are named after the file's keys.
fn from_file<M: MessageFull>(file: &str, values: &Values) -> M {
    let mut message = M::new();
    for field in M::descriptor().fields() {
        let value = values.get(&format!("{file}/{}", field.name()));
        if let (Some(value), RuntimeFieldType::Singular(RuntimeType::U64)) =
            (value, field.runtime_field_type())
        {
            field.set_singular_field(&mut message, ReflectValueBox::U64(*value));
        }
    }
    message
}

pub fn metrics(values: &Values) -> Metrics {
    let value = |file: &str| values.get(file).copied().unwrap_or(0);
    let memory = MemoryStat {
        usage: value("memory.current"),
        usage_limit: value("memory.max"),
        ..from_file("memory.stat", values)
    };
    let pids = PidsStat {
        current: value("pids.current"),
        limit: value("pids.max"),
        ..Default::default()
    };
    Metrics {
        cpu: Some(from_file::<CPUStat>("cpu.stat", values)).into(),
        memory: Some(memory).into(),
        memory_events: Some(from_file::<MemoryEvents>("memory.events", values)).into(),
        pids: Some(pids).into(),
        // The guest has no such devices. runc's shim always sends these, and nerdctl counts on it.
        io: Some(Default::default()).into(),
        rdma: Some(Default::default()).into(),
        ..Default::default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn puts_each_counter_in_its_field() {
        let keys = [
            "cpu.stat/usage_usec",
            "memory.stat/anon",
            "memory.current",
            "cpu.stat/psi",
        ];
        let got = metrics(&keys.map(String::from).into_iter().zip(1..).collect());
        assert_eq!(
            (got.cpu.usage_usec, got.memory.anon, got.memory.usage),
            (1, 2, 3)
        );
        assert!(got.io.is_some() && got.rdma.is_some());
    }
}
