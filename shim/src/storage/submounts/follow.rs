//! `HostToContainer` propagation: passes the host's mounts and unmounts on to the guest.

use std::fs::File;
use std::sync::Arc;
use std::time::Duration;

use slog::{Logger, warn};
use squeezy_api::agent::{self, context};
use squeezy_api::client::Lease;
use squeezy_api::{Exported, GuestPaths, Request};
use squeezy_error::{Context, Error, Result};
use squeezy_protocol::agent::SetSubmountsRequest;
use squeezy_util::mount_table;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio_util::task::AbortOnDropHandle;

use super::{HostTree, MountTable};

/// The least time between two reads of the table, however busy the host is.
const PAUSE: Duration = Duration::from_millis(50);
const RETRY_PERIOD: Duration = Duration::from_secs(5);

struct Follower {
    lease: Arc<Lease>,
    container: u64,
    /// The guest's paths of all the exports that the container has and is to keep.
    paths: GuestPaths,
    /// Each volume, by the index of its mount in the spec.
    volumes: Vec<(u32, HostTree)>,
    /// True while the guest may have missed a change.
    is_behind: bool,
}

impl Follower {
    fn refresh(&mut self) -> Result<()> {
        let table = MountTable::default();
        for (_, tree) in &mut self.volumes {
            self.is_behind |= tree.refresh(&table, &mut self.paths)?;
        }
        Ok(())
    }

    async fn catch_up(&mut self) -> Result<()> {
        self.refresh()?;
        if !self.is_behind {
            return Ok(());
        }
        // A mount that was hidden may be visible again, so try to export it anew.
        self.paths.retain(|_, path| *path != Exported::Gone);
        let wanted = self.volumes.iter().flat_map(|(_, tree)| tree.exports());
        let added = wanted.filter(|(id, _)| !self.paths.contains_key(id));
        let kept = self.paths.keys().copied().collect();
        let change = Request::ChangeExports(self.container, kept, added.collect());
        self.paths
            .extend(self.lease.ask::<GuestPaths>(change).await?);
        let mut outcome = Ok(());
        for (mount, tree) in &self.volumes {
            let request = SetSubmountsRequest {
                container: self.container,
                mount: *mount,
                submounts: tree.submounts(&self.paths),
                ..Default::default()
            };
            let set = agent::call(self.lease.agent.set_submounts(context(), &request)).await;
            outcome = outcome.and(set.map(drop));
        }
        self.is_behind = outcome.is_err();
        outcome
    }

    async fn run(&mut self, table: &AsyncFd<File>, log: &Logger) {
        let mut last = Ok(());
        loop {
            let outcome = self.catch_up().await;
            match &outcome {
                // The container or its VM has gone.
                Err(Error::NotFound(_) | Error::Unavailable(_)) => return,
                Err(error) if outcome != last => {
                    warn!(log, "the host's mounts were not passed on"; "cause" => %error);
                }
                _ => {}
            }
            last = outcome;
            tokio::time::sleep(PAUSE).await;
            tokio::select! {
                Ok(mut changed) = table.ready(Interest::PRIORITY) => changed.clear_ready(),
                () = tokio::time::sleep(RETRY_PERIOD), if last.is_err() => {}
                else => return,
            }
        }
    }
}

/// Keeps a container's volumes in step with the host's mounts, until the handle is dropped. Returns
/// `None` if `volumes` is empty. `paths` covers all of the container's exports.
pub fn follow(
    lease: Arc<Lease>,
    container: u64,
    paths: GuestPaths,
    volumes: Vec<(u32, HostTree)>,
    log: Logger,
) -> Result<Option<AbortOnDropHandle<()>>> {
    if volumes.is_empty() {
        return Ok(None);
    }
    let doing = "watch the host's mounts";
    let table = File::open(mount_table::PATH).context(doing)?;
    // SAFETY: a `File` owns its descriptor, and always gives the same one.
    let table = unsafe { AsyncFd::register_with_interest(table, Interest::PRIORITY) };
    let table = table.map_err(std::io::Error::from).context(doing)?;
    let mut follower = Follower {
        lease,
        container,
        paths,
        volumes,
        is_behind: false,
    };
    let task = tokio::spawn(async move { follower.run(&table, &log).await });
    Ok(Some(AbortOnDropHandle::new(task)))
}
