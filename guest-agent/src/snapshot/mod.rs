//! Snapshots: a container is dumped once it is ready, and later ones are restored from that.
//!
//! Each container is created as usual. A restore then puts new processes in the place of the first
//! process, which has been waiting for Start. So after any failure the container can start cold.
//!
//! ```text
//! survey ─┬─▶ restore
//!         ├─▶ arm ─▶ (Start) ─▶ dump ─▶ save ─▶ release
//!         ╰─▶ release ─▶ (Start)
//! ```

mod changes;
mod criu;
mod data;
mod images;
mod later;
mod moment;
mod opened;
mod room;
mod sockets;
mod subject;
mod survey;
mod tree;
pub mod worker;

use std::collections::HashMap;
use std::fs::File;
use std::os::fd::{AsFd, AsRawFd};
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use squeezy_error::{Context, Error, Result};
use squeezy_logging::log_failure;
use squeezy_protocol::agent::{DumpRequest, SnapshotFile, Spawned, SurveyRequest};
use squeezy_util::Size;

use self::later::Later;
use self::subject::Subject;
use crate::pod::container::Container;

/// The path by which any process of the agent's can open one of the agent's descriptors.
fn agents_path(fd: impl AsFd) -> PathBuf {
    format!("/proc/1/fd/{}", fd.as_fd().as_raw_fd()).into()
}

/// The containers that are on their way to a snapshot or a restore, by number.
#[derive(Default)]
pub struct Snapshots(Mutex<HashMap<u64, Arc<Subject>>>);

impl Snapshots {
    fn subject(&self, number: u64) -> Result<Arc<Subject>> {
        let subject = self.0.lock().get(&number).cloned();
        subject.ok_or_else(|| Error::NotFound("the container has exited".into()))
    }

    /// Returns a digest of all that the container could read, besides its image and its spec.
    pub async fn survey(
        self: Arc<Self>,
        container: Arc<Container>,
        request: SurveyRequest,
    ) -> Result<Vec<u8>> {
        let (number, first, own) = (request.container, container.process(0)?, container.clone());
        let (subject, digest) = container.blocking(|_| Subject::new(own, request)).await?;
        self.0.lock().insert(number, Arc::new(subject));
        tokio::spawn(async move {
            first.wait().await;
            self.0.lock().remove(&number);
        });
        Ok(digest)
    }

    /// Prepares for a dump of a container that is about to start.
    pub async fn arm(&self, number: u64) -> Result<()> {
        let subject = self.subject(number)?;
        if subject.request.lock().is_none() {
            let hold = subject.container.blocking(|container| {
                let cgroup = File::open(container.cgroup.dir());
                let hold = cgroup.and_then(|it| squeezy_network::hold_connections(it.as_fd()));
                hold.context("hold new connections")
            });
            *subject.hold.lock() = Some(Later::new(hold.await?));
        }
        Ok(())
    }

    /// Waits for the moment, and dumps the container into memory. Returns the size of its file.
    pub async fn dump(&self, request: DumpRequest) -> Result<Size> {
        self.subject(request.container)?.dump(request).await
    }

    pub async fn save(&self, file: SnapshotFile) -> Result<()> {
        let subject = self.subject(file.container)?;
        let images = subject.dumped.lock().take();
        let images = images.ok_or_else(|| Error::NotFound("there is no dump".into()))?;
        let save = move |_: &Container| images.save(&file.path, &file.name);
        subject.container.blocking(save).await
    }

    /// Restores a container in place of starting it.
    pub async fn restore(&self, file: SnapshotFile) -> Result<Spawned> {
        let (number, subject) = (file.container, self.subject(file.container)?);
        let spawned = subject.restore(file).await?;
        let (container, program_asks) = (&subject.container, subject.request.lock().is_some());
        let told = self.release(number, container, program_asks.then_some("restored\n"));
        log_failure(&container.log, told.await);
        Ok(spawned)
    }

    /// Frees all that was kept for a container, and gives its program the answer, if it asks for one.
    pub async fn release(
        &self,
        number: u64,
        container: &Arc<Container>,
        answer: Option<&'static str>,
    ) -> Result<()> {
        let subject = self.0.lock().remove(&number);
        let release = move |container: &Container| {
            let request = subject.and_then(|subject| subject.request.lock().take());
            drop(container.bundle.take_upper());
            let Some(line) = answer else {
                return Ok(());
            };
            let root = File::open(container.first_in_proc("root")?);
            moment::answer(&root.context("open the container's root")?, request, line)
        };
        container.blocking(release).await
    }
}
