//! Refuses a container whose network namespace has firewall rules on the host.
//!
//! The VM's traffic bypasses such rules, yet a service mesh would consider the pod enrolled.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use futures::FutureExt;
use futures::future::{BoxFuture, Shared, WeakShared};
use parking_lot::Mutex;
use slog::Logger;
use squeezy_error::{Context, Error, Result};
use squeezy_logging::log_failure;
use squeezy_network::{Firewall, Namespace};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::Container;

/// The first rule that appears in a namespace.
pub type NextRule = Shared<BoxFuture<'static, String>>;

/// The namespaces that are watched, by inode. A pod's containers share one watch.
static WATCHED: Mutex<BTreeMap<u64, WeakShared<BoxFuture<'static, String>>>> =
    Mutex::new(BTreeMap::new());

fn refusal(container: &Container, place: &str) -> Error {
    let name = container.names.pod.as_ref().unwrap_or(&container.id);
    Error::unsupported(
        format!(
            "a firewall rule that the host has put in the network namespace of {name:?} ({place})"
        ),
        "a VM's traffic would bypass it. Set it from inside the pod, as a mesh's init container does",
    )
}

async fn next_rule(mut firewall: AsyncFd<Firewall>, log: Logger) -> String {
    loop {
        let ready = firewall
            .readable()
            .await
            .map(|mut ready| ready.clear_ready());
        match ready.and_then(|()| firewall.get_mut().find_rule()) {
            Ok(Some(place)) => return place,
            // A table has changed while it was being read.
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            result => log_failure(&log, result.context("look for the host's firewall rules")),
        }
    }
}

/// Fails if the namespace already has a rule. Otherwise, returns what [`watch`] needs.
pub fn check(container: &Container) -> Result<NextRule> {
    let doing = "look for the host's firewall rules in the container's namespace";
    let namespace = Namespace::open(&container.stand_in.network()).context(doing)?;
    let inode = namespace.inode().context(doing)?;
    let mut firewall = Firewall::of(namespace).context(doing)?;
    if let Some(place) = firewall.find_rule().context(doing)? {
        return Err(refusal(container, &place));
    }
    let mut watched = WATCHED.lock();
    let current = watched.get(&inode).and_then(WeakShared::upgrade);
    if let Some(next) = current.filter(|next| next.peek().is_none()) {
        return Ok(next);
    }
    // SAFETY: `Firewall` owns its descriptor, and always gives the same.
    let firewall = unsafe { AsyncFd::register_with_interest(firewall, Interest::READABLE) };
    let next = next_rule(firewall.context(doing)?, container.lease.log.clone())
        .boxed()
        .shared();
    watched.extend(next.downgrade().map(|weak| (inode, weak)));
    Ok(next)
}

/// Kills the container if a rule appears while it runs.
pub async fn watch(container: Arc<Container>, next: NextRule) {
    let place = tokio::select! {
        biased;
        _ = container.first.exit_watch().wait() => return,
        place = next => place,
    };
    container.kill_because(refusal(&container, &place)).await;
}
