//! Reports a pod's newly plugged blocks to its shim, so that the host can charge them to the pod.

use std::collections::HashMap;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use squeezy_error::{Context, Error, Result};
use squeezy_protocol::agent::Plug;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::partition::Partition;
use crate::sys::{clock, device};

/// The host must finish this long before the kernel stops waiting for it.
const MARGIN: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Plugs {
    state: Mutex<State>,
    closed: tokio::sync::Notify,
}

#[derive(Default)]
struct State {
    watcher: Option<Arc<AsyncFd<OwnedFd>>>,
    is_closed: bool,
    /// The numbers of the pod's containers, by the ids of their partitions.
    containers: HashMap<u64, u64>,
}

/// Reads a `struct mem_partition_plug`.
fn read(watcher: &OwnedFd) -> io::Result<[u64; 5]> {
    let mut fields = [[0; 8]; 5];
    rustix::io::read(watcher, fields.as_flattened_mut())?;
    Ok(fields.map(u64::from_ne_bytes))
}

fn gone() -> Error {
    Error::NotFound("the pod has gone".into())
}

impl Plugs {
    /// The pod's watcher, which the first call opens.
    fn watcher(&self, pod: &Partition) -> Result<Arc<AsyncFd<OwnedFd>>> {
        let mut state = self.state.lock();
        if state.watcher.is_none() && !state.is_closed {
            let watcher = (pod.watch()).and_then(|fd| device::watch(fd, Interest::READABLE));
            state.watcher = Some(Arc::new(watcher.context("watch the pod's partition")?));
        }
        state.watcher.clone().ok_or_else(gone)
    }

    pub fn add(&self, container: u64, partition: &Partition) -> Result<()> {
        let id = partition.stat().context("read the partition")?.id;
        self.state.lock().containers.insert(id, container);
        Ok(())
    }

    pub fn remove(&self, container: u64) {
        let containers = &mut self.state.lock().containers;
        containers.retain(|_, number| *number != container);
    }

    /// Lets the pod use the blocks up to the serial number `done`, and waits for the next.
    pub async fn next(&self, pod: &Partition, done: u64) -> Result<Plug> {
        let (doing, closed) = ("wait for a plug", self.closed.notified());
        let watcher = self.watcher(pod)?;
        rustix::io::write(&*watcher, &done.to_ne_bytes()).context(doing)?;
        let [serial, id, offset, size, millis] = tokio::select! {
            () = closed => return Err(gone()),
            plug = watcher.async_io(Interest::READABLE, read) => plug.context(doing)?,
        };
        let deadline = (clock::now()? + Duration::from_millis(millis)).saturating_sub(MARGIN);
        Ok(Plug {
            serial,
            container: self.state.lock().containers.get(&id).copied().unwrap_or(0),
            offset,
            size,
            deadline_unix_nanos: deadline.as_nanos().try_into().context(doing)?,
            ..Default::default()
        })
    }

    pub fn close(&self) {
        let mut state = self.state.lock();
        (state.watcher, state.is_closed) = (None, true);
        self.closed.notify_waiters();
    }
}
