//! Refuses a container whose network namespace has firewall rules on the host.
//!
//! The VM's traffic bypasses such rules, yet a service mesh would consider the pod enrolled.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use squeezy_error::{Context, Error, Result};
use squeezy_logging::log_failure;
use squeezy_network::Firewall;

use super::Container;

/// How often a running container's namespace is polled. iptables-legacy announces no change.
const PERIOD: Duration = Duration::from_secs(2);

fn refusal(container: &Container, place: &str) -> Error {
    let name = container.names.pod.as_ref().unwrap_or(&container.id);
    Error::unsupported(
        format!(
            "a firewall rule that the host has put in the network namespace of {name:?} ({place})"
        ),
        "a VM's traffic would bypass it. Set it from inside the pod, as a mesh's init container does",
    )
}

/// Fails if the namespace already has a rule. Otherwise, returns what [`watch`] needs.
pub fn check(container: &Container) -> Result<Firewall> {
    let doing = "look for the host's firewall rules in the container's namespace";
    let firewall = Firewall::of_process(container.stand_in.pid).context(doing)?;
    match firewall.find_rule().context(doing)? {
        Some(place) => Err(refusal(container, &place)),
        None => Ok(firewall),
    }
}

/// Kills the container if a rule appears while it runs.
pub async fn watch(container: Arc<Container>, firewall: Firewall) {
    let doing = "look for the host's firewall rules";
    let found = async {
        loop {
            tokio::time::sleep(PERIOD).await;
            match firewall.find_rule() {
                Ok(Some(place)) => return place,
                // A table has changed while it was being read.
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                result => log_failure(&container.log, result.context(doing)),
            }
        }
    };
    let place = tokio::select! {
        biased;
        _ = container.first.exit_watch().wait() => return,
        place = found => place,
    };
    container.kill_because(refusal(&container, &place)).await;
}
