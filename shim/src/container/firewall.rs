//! Carries the firewall rules of a container's network namespace from the host into the guest.
//!
//! The VM's traffic bypasses the host's copy of the rules, yet a service mesh would consider the pod
//! enrolled. So a container runs only while the guest has exactly the host's rules.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use futures::FutureExt;
use futures::future::{BoxFuture, Shared, WeakShared};
use parking_lot::Mutex;
use slog::{Logger, info};
use squeezy_api::agent::{self, context};
use squeezy_error::{Context, Error, Result};
use squeezy_logging::log_failure;
use squeezy_network::{Firewall, Namespace, Obstacle, Ruleset, Unread};
use squeezy_protocol::agent::SetFirewallRequest;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::Container;

const DOING: &str = "read the host's firewall rules in the container's namespace";

/// The first change to a namespace's rules.
pub type NextChange = Shared<BoxFuture<'static, Obstacle>>;

/// The rules that the guest has for a namespace, and the watch that its containers share.
type Carried = (Arc<Ruleset>, WeakShared<BoxFuture<'static, Obstacle>>);

/// By each namespace's inode.
static CARRIED: Mutex<BTreeMap<u64, Carried>> = Mutex::new(BTreeMap::new());

fn refusal(container: &Container, Obstacle { what, why }: Obstacle) -> Error {
    let name = container.names.pod.as_ref().unwrap_or(&container.id);
    let field = format!("what the host has put in the network namespace of {name:?} ({what})");
    Error::unsupported(field, why)
}

fn require_same(firewall: &mut Firewall, carried: &Ruleset) -> std::result::Result<(), Unread> {
    match firewall.read()?.change_since(carried) {
        None => Ok(()),
        Some(place) => Err(Unread::Obstacle(Obstacle {
            what: format!("a change to {place}"),
            why: "the VM has only the firewall rules from before the pod's start",
        })),
    }
}

async fn next_change(
    mut firewall: AsyncFd<Firewall>,
    carried: Arc<Ruleset>,
    log: Logger,
) -> Obstacle {
    loop {
        let ready = firewall.readable().await.map(|mut it| it.clear_ready());
        match (ready.map_err(Unread::Io)).and_then(|()| require_same(firewall.get_mut(), &carried))
        {
            Ok(()) => {}
            Err(Unread::Obstacle(obstacle)) => return obstacle,
            // A table has changed while it was being read.
            Err(Unread::Io(error)) if error.kind() == io::ErrorKind::WouldBlock => {}
            Err(Unread::Io(error)) => log_failure(&log, Err::<(), _>(error).context(DOING)),
        }
    }
}

async fn load(container: &Container, rules: &Ruleset) -> Result<()> {
    let request = SetFirewallRequest {
        container: container.number(),
        rules: serde_json::to_vec(rules).context("encode the firewall rules")?,
        ..Default::default()
    };
    match agent::call(container.lease.agent.set_firewall(context(), &request)).await {
        Ok(_) => info!(container.log, "firewall rules carried into the VM"),
        Err(Error::Invalid(what)) => {
            let why = "the VM's kernel has refused it";
            return Err(refusal(container, Obstacle { what, why }));
        }
        Err(error) => return Err(error),
    }
    Ok(())
}

/// Gives the guest the namespace's rules, unless an earlier container has. Returns what [`watch`]
/// needs.
pub async fn carry(container: &Container) -> Result<NextChange> {
    let explain = |unread| match unread {
        Unread::Obstacle(obstacle) => refusal(container, obstacle),
        Unread::Io(error) => Error::Failed(format!("{DOING}: {error}")),
    };
    let namespace = Namespace::open(&container.stand_in.network()).context(DOING)?;
    let inode = namespace.inode().context(DOING)?;
    let mut firewall = Firewall::of(namespace).context(DOING)?;
    let known = CARRIED.lock().get(&inode).cloned();
    if let Some((carried, Some(next))) = known.map(|(rules, weak)| (rules, weak.upgrade())) {
        return require_same(&mut firewall, &carried)
            .map(|()| next)
            .map_err(explain);
    }
    let rules = Arc::new(firewall.read().map_err(explain)?);
    if !rules.is_empty() {
        firewall.require_no_proxy().map_err(explain)?;
        load(container, &rules).await?;
    }
    // SAFETY: `Firewall` owns its descriptor, and always gives the same.
    let firewall = unsafe { AsyncFd::register_with_interest(firewall, Interest::READABLE) };
    let log = container.lease.log.clone();
    let next = next_change(firewall.context(DOING)?, rules.clone(), log);
    let next = next.boxed().shared();
    (CARRIED.lock()).extend(next.downgrade().map(|weak| (inode, (rules, weak))));
    Ok(next)
}

/// Kills the container if the rules change while it runs.
pub async fn watch(container: Arc<Container>, next: NextChange) {
    let obstacle = tokio::select! {
        biased;
        _ = container.first.exit_watch().wait() => return,
        obstacle = next => obstacle,
    };
    container.kill_because(refusal(&container, obstacle)).await;
}
