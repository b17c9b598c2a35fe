//! Every sandbox and container that CRI has had, by which a test knows that a pod is still the same pod.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;

use super::{Client, Cri, api};
use crate::eventually;

/// The kubelet keeps what has ended for far longer.
const PERIOD: Duration = Duration::from_secs(2);

/// The ids and attempts of each sandbox by `POD`, and of each container by `POD/CONTAINER`.
type Lives = BTreeMap<String, BTreeSet<(u32, String)>>;

pub struct History {
    socket: PathBuf,
    lives: Mutex<Lives>,
}

async fn list(socket: PathBuf) -> Result<Vec<(String, u32, String)>> {
    let mut cri = Client::new(containerd_client::connect(socket).await?);
    let pods = cri.list_pod_sandbox(api::ListPodSandboxRequest::default());
    let pods = pods.await?.into_inner().items.into_iter().map(|pod| {
        let metadata = pod.metadata.unwrap_or_default();
        (metadata.name, metadata.attempt, pod.id)
    });
    let containers = cri.list_containers(api::ListContainersRequest::default());
    let containers = containers.await?.into_inner().containers.into_iter();
    let containers = containers.map(|mut container| {
        let pod = container.labels.remove("io.kubernetes.pod.name");
        let metadata = container.metadata.unwrap_or_default();
        let name = format!("{}/{}", pod.unwrap_or_default(), metadata.name);
        (name, metadata.attempt, container.id)
    });
    Ok(pods.chain(containers).collect())
}

impl History {
    /// Records until it is dropped.
    pub fn start(cri: &Cri) -> Arc<Self> {
        let history = Arc::new(Self {
            socket: cri.node.path("containerd.sock"),
            lives: Mutex::default(),
        });
        let weak = Arc::downgrade(&history);
        std::thread::spawn(move || {
            // A look fails while containerd restarts.
            while Weak::upgrade(&weak).map(|history| history.look()).is_some() {
                std::thread::sleep(PERIOD);
            }
        });
        history
    }

    fn look(&self) -> Result<Lives> {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let runtime = runtime.enable_all().build()?;
        let listed = runtime.block_on(list(self.socket.clone()))?;
        let mut lives = self.lives.lock();
        for (name, attempt, id) in listed {
            lives.entry(name).or_default().insert((attempt, id));
        }
        Ok(lives.clone())
    }

    /// Fails unless each sandbox and container has had one id and no restart, apart from these. Each is
    /// a pattern for `POD/CONTAINER`, with how often it has restarted.
    pub fn ensure_restarts(&self, expected: &[(&str, RangeInclusive<u32>)]) -> Result<()> {
        let lives = eventually(|| self.look())?;
        let matches = |pattern, name| wildmatch::WildMatch::new(pattern).matches(name);
        ensure!(!lives.is_empty(), "there has been no pod");
        for (pattern, _) in expected {
            let is_seen = lives.keys().any(|name| matches(pattern, name));
            ensure!(is_seen, "there has been no {pattern}");
        }
        for (name, all) in &lives {
            let (restarts, _) = all.last().context("no life")?;
            let allowed = expected.iter().find(|(pattern, _)| matches(pattern, name));
            let allowed = allowed.map_or(0..=0, |(_, allowed)| allowed.clone());
            let has_an_id_for_each = all.iter().map(|(attempt, _)| *attempt).eq(0..=*restarts);
            ensure!(
                allowed.contains(restarts) && has_an_id_for_each,
                "{name} should have had {allowed:?} restarts, and has been {all:?}"
            );
        }
        Ok(())
    }
}
