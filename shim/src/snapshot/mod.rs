//! Starts a container from its snapshot, or has a snapshot taken of it. Whatever fails here, the
//! container can still start cold.

mod key;
mod plan;

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

use sha2::{Digest, Sha256};
use slog::{info, warn};
use squeezy_api::agent::{self, context};
use squeezy_api::{Export, ExportId, ExportKind, Exports, GuestPaths, Request};
use squeezy_error::{Context, Error, Result, blocking};
use squeezy_logging::log_failure;
use squeezy_protocol::agent::{DumpRequest, ReleaseRequest, SnapshotFile, SurveyRequest};
use squeezy_snapshots::{Draft, ID_DIGITS, Info, Lookup, Snapshot, Store};
use squeezy_state::counters::{ColdCause, Event};
use squeezy_supervisor::HostMemory;
use squeezy_util::Size;

pub use self::plan::Plan;
use crate::container::Container;
use crate::exit::{KILLED, UNKNOWN_STATUS};
use crate::storage::guest_path;

/// Why containerd's own checkpoints are refused.
pub const INSTEAD: &str = "the annotation io.containerd.squeezy.snapshot takes its place";

const PROBATION: Duration = Duration::from_secs(60);

/// A created container's plan, with its files in the guest.
pub struct Snapshots {
    plan: Plan,
    /// The export of CRIU.
    criu: String,
    /// The exports that the container keeps for its whole life.
    kept: BTreeSet<ExportId>,
}

/// How a container is to start.
pub enum Start {
    /// It runs already, with this pid in the guest.
    Restored(u32),
    /// With a draft, the caller is to [`take`] its snapshot once it has started.
    Cold(Option<Box<Draft>>),
}

async fn on_disk<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> Result<T> {
    blocking(|| work().context("the store of snapshots")).await
}

impl Snapshots {
    /// `paths` has all the container's exports.
    pub fn new(plan: Plan, paths: &GuestPaths) -> Result<Self> {
        let criu = plan.criu.as_ref().map(|(id, _)| guest_path(paths, *id));
        let criu = criu.transpose()?;
        Ok(Self {
            plan,
            criu: criu.unwrap_or_default(),
            kept: paths.keys().copied().collect(),
        })
    }

    pub fn is_surveyed(&self) -> bool {
        self.plan.key.is_ok()
    }

    /// Has the guest survey the container, and returns the id of its snapshot.
    async fn id(&self, container: &Container) -> Result<String> {
        let key = self.plan.key.clone()?;
        let request = SurveyRequest {
            container: container.number(),
            criu: self.criu.clone(),
            program_asks: self.plan.program_asks,
            volumes: self.plan.volumes.clone(),
            ..Default::default()
        };
        let survey = agent::call(container.lease.agent.survey(context(), &request)).await?;
        let hash = Sha256::new_with_prefix(key.to_string()).chain_update(survey.digest);
        Ok(format!("{:x}", hash.finalize())[..ID_DIGITS].into())
    }

    async fn look_up(&self, container: &Container, id: String) -> Result<Lookup> {
        let info = Info {
            pool: container.lease.pool.to_string(),
            container: container.names.label(&container.id),
            image: container.names.image.clone(),
            created: SystemTime::now(),
            last_used: SystemTime::now(),
            uses: 0,
        };
        let store = self.plan.store.clone();
        on_disk(move || store.look_up(&id, info)).await
    }

    /// Shows the guest a snapshot's file, until [`Self::withdraw`].
    async fn export(
        &self,
        container: &Container,
        of: &Snapshot,
        read_only: bool,
    ) -> Result<SnapshotFile> {
        let (id, export) = (
            ExportId::next(),
            Export::new(of.image.clone(), ExportKind::Disk),
        );
        let exports = Exports::from([(
            id,
            Export {
                read_only,
                ..export
            },
        )]);
        let change = Request::ChangeExports(container.number(), self.kept.clone(), exports);
        Ok(SnapshotFile {
            container: container.number(),
            path: guest_path(&container.lease.ask(change).await?, id)?,
            name: of.name(),
            ..Default::default()
        })
    }

    /// Queues the call at once. The future only waits for its answer.
    fn withdraw(&self, container: &Container) -> impl Future<Output = Result<GuestPaths>> + use<> {
        let change = Request::ChangeExports(container.number(), self.kept.clone(), Exports::new());
        container.lease.ask(change)
    }

    async fn restore(&self, container: &Arc<Container>, snapshot: Snapshot) -> Result<u32> {
        let (start, id) = (Instant::now(), snapshot.id.clone());
        // Whatever has failed here, no restore is under way.
        let file = self.export(container, &snapshot, true).await;
        let file = file.map_err(|error| Error::Refused(error.to_string()))?;
        let restored = agent::call(container.lease.agent.restore(context(), &file)).await;
        drop(self.withdraw(container));
        let (store, has_worked) = (self.plan.store.clone(), restored.is_ok());
        if has_worked {
            tokio::spawn(remove_if_it_fails(
                container.clone(),
                store.clone(),
                snapshot.clone(),
            ));
        }
        // A container that was killed meanwhile says nothing about the snapshot.
        if has_worked || !container.live.was_signalled.load(Relaxed) {
            let noted = on_disk(move || match has_worked {
                true => store.count_use(&snapshot),
                false => store.remove(&snapshot),
            });
            log_failure(&container.log, noted.await);
        }
        let pid = restored.context(format_args!("restore {id}"))?.pid;
        info!(container.log, "container restored"; "snapshot" => id, "took" => ?start.elapsed());
        container.lease.count(Event::Restore);
        Ok(pid)
    }

    async fn release(&self, container: &Container) {
        let request = ReleaseRequest {
            container: container.number(),
            program_asks: self.plan.program_asks,
            ..Default::default()
        };
        let released = agent::call(container.lease.agent.release(context(), &request)).await;
        if container.first.exit().is_none() {
            log_failure(&container.log, released);
        }
    }

    async fn try_start(
        &self,
        container: &Arc<Container>,
    ) -> std::result::Result<Start, (ColdCause, Error)> {
        let because = |cause| move |error| (cause, error);
        let id = self
            .id(container)
            .await
            .map_err(because(ColdCause::Unsupported))?;
        match self
            .look_up(container, id)
            .await
            .map_err(because(ColdCause::Store))?
        {
            Lookup::Found(snapshot) => {
                let pid = self.restore(container, snapshot).await;
                pid.map(Start::Restored)
                    .map_err(because(ColdCause::FailedRestore))
            }
            Lookup::Missing(draft) => {
                let reference = container.reference();
                let armed = agent::call(container.lease.agent.arm(context(), &reference)).await;
                armed.map_err(because(ColdCause::Unsupported))?;
                Ok(Start::Cold(Some(draft.into())))
            }
            Lookup::Pending => {
                let cause = "its snapshot is being taken of another container";
                Err((ColdCause::Pending, Error::Refused(cause.into())))
            }
        }
    }

    /// Restores the container if it can. An error means that a restore may still be under way.
    pub async fn start(&self, container: &Arc<Container>) -> Result<Start> {
        let (log, count) = (&container.log, |cause| {
            container.lease.count(Event::ColdStart(cause))
        });
        match self.try_start(container).await {
            Ok(Start::Cold(draft)) => {
                info!(log, "cold start"; "cause" => "it has no snapshot yet");
                count(ColdCause::First);
                Ok(Start::Cold(draft))
            }
            Ok(restored) => Ok(restored),
            Err((ColdCause::FailedRestore, error @ Error::TimedOut(_))) => Err(error),
            Err(_) if container.live.was_signalled.load(Relaxed) => {
                self.release(container).await;
                Ok(Start::Cold(None))
            }
            Err((cause, error)) => {
                match cause {
                    ColdCause::Pending => info!(log, "cold start"; "cause" => %error),
                    _ => warn!(log, "cold start"; "cause" => %error),
                }
                count(cause);
                self.release(container).await;
                Ok(Start::Cold(None))
            }
        }
    }

    async fn take(&self, container: &Container, mut draft: Draft) -> Result<Snapshot> {
        let request = DumpRequest {
            container: container.number(),
            max_size: self.plan.store.max_size.bytes(),
            host_memory: HostMemory::read()?.spare().bytes(),
            ..Default::default()
        };
        let size = agent::wait(container.lease.agent.dump(context(), &request)).await?;
        let reserve = move || Ok((draft.reserve(Size::new(size.bytes))?, draft));
        let (snapshot, draft) = on_disk(reserve).await?;
        let file = self.export(container, &snapshot, false).await?;
        let saved = agent::call(container.lease.agent.save(context(), &file)).await;
        saved.and(self.withdraw(container).await)?;
        on_disk(|| draft.commit()).await.map(|()| snapshot)
    }
}

/// A snapshot may hold what has gone stale, such as a credential. Without this, a container would
/// fail in the same way at each restart.
async fn remove_if_it_fails(container: Arc<Container>, store: Store, snapshot: Snapshot) {
    let exit = tokio::time::timeout(PROBATION, container.first.exit_watch().wait()).await;
    let has_failed = exit.is_ok_and(|exit| ![0, KILLED, UNKNOWN_STATUS].contains(&exit.status));
    if has_failed && !container.live.was_signalled.load(Relaxed) {
        let cause = "a container has failed soon after its restore";
        warn!(container.log, "snapshot removed"; "snapshot" => &snapshot.id, "cause" => cause);
        log_failure(
            &container.log,
            on_disk(move || store.remove(&snapshot)).await,
        );
    }
}

/// Takes the snapshot of a container that has started cold, once it is ready.
pub async fn take(container: Arc<Container>, draft: Draft) {
    let (Some(snapshots), log) = (&container.snapshots, &container.log) else {
        return;
    };
    let taken = snapshots.take(&container, draft).await;
    container.lease.count(Event::Snapshot(taken.is_ok()));
    match taken {
        Ok(Snapshot { id, size, .. }) => {
            info!(log, "snapshot taken"; "snapshot" => id, "size" => %size)
        }
        Err(cause) => warn!(log, "snapshot not taken"; "cause" => %cause),
    }
    snapshots.release(&container).await;
}
