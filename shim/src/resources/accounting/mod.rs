//! Makes a pod's memory show in its own cgroup on the host, where the kubelet looks for it.
//!
//! The guest reports each range of blocks that it has plugged for the pod, and waits briefly before
//! using them. Meanwhile a [`payer`] allocates their pages. A block that the payer misses is
//! charged to the VM's cgroup.

mod payer;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use squeezy_api::agent::{self, context};
use squeezy_api::client::Lease;
use squeezy_cgroup::{Cgroup, Driver, Owned};
use squeezy_config::payer_program;
use squeezy_error::{Context, Error, Result, blocking};
use squeezy_logging::{log_failure, root};
use squeezy_payer::Order;
use squeezy_protocol::agent::{NextPlugRequest, Plug, ShrinkPodRequest};
use squeezy_state::vmm_file::VmmFile;
use squeezy_util::{Size, fd_path};
use tokio::sync::oneshot;
use tokio_util::task::AbortOnDropHandle;

use self::payer::{OomGuard, Payer};

/// How far the payers stay below the pod's limit, so that the guest's limit is the one that kills.
const MARGIN: Size = Size::mib(2);
/// The pause after a plug that was not paid for, so that a guest cannot make the shim spin.
const PAUSE: Duration = Duration::from_millis(1);

/// A pod's cgroups on the host.
#[derive(Clone)]
pub struct Cgroups {
    /// The kubelet's cgroup for the pod, which has the pod's limits.
    pod: Cgroup,
    /// Our subtree of `pod`, which holds `payers`, `sandbox` and the dialers' cgroups.
    top: Owned,
    payers: Owned,
    /// The pause container's cgroup. It stays empty, and leads cAdvisor to the pod's network.
    sandbox: Owned,
}

impl Cgroups {
    /// `id` is the pause container's id.
    pub fn new(pod: &Path, id: &str) -> Self {
        let pod = Cgroup::at(pod);
        // cAdvisor would mistake a cgroup named with the whole id for the container's cgroup.
        let top = Owned::subtree(&pod, &format!("squeezy-payers-{id:.12}"), Driver::detect());
        Self {
            payers: top.child("payers"),
            sandbox: top.child(id),
            pod,
            top,
        }
    }

    /// Removes our subtree. This blocks.
    pub fn remove(&self) -> Result<()> {
        self.top.remove().context("remove the pod's cgroups")
    }
}

/// A pod's memory accounting on the host: its cgroups, and a payer for each container.
pub struct Account {
    cgroups: Cgroups,
    /// The payers' program. It stays open, so an upgrade does not change it under a running pod.
    program: File,
    /// The payers, by container number.
    payers: Mutex<BTreeMap<u64, Arc<Payer>>>,
    _server: AbortOnDropHandle<()>,
}

/// A handle that waits for the death of a container's payer.
pub struct PayerWatch {
    dying: oneshot::Receiver<OomGuard>,
    payers: Owned,
    /// The OOM kill count of the payers' cgroup when this payer started.
    kills: u64,
}

impl PayerWatch {
    /// Returns when the host's OOM killer has chosen the payer. Any other death is an error. Drop
    /// the guard once the container's memory is back with the host.
    pub async fn by_oom(self) -> Result<OomGuard> {
        let guard = self.dying.await.context("follow the payer")?;
        match self.payers.oom_kills().context("follow the payer")? {
            kills if kills > self.kills => Ok(guard),
            _ => Err(Error::Failed("its payer on the host has ended".into())),
        }
    }
}

/// Pays for each plug that the guest reports, until the pod has gone.
async fn serve(account: Weak<Account>, lease: Arc<Lease>) {
    let mut request = NextPlugRequest::new();
    request.pod = lease.pod;
    // A call fails only when the pod or the VM has gone.
    while let Ok(plug) = agent::wait(lease.agent.next_plug(context(), &request)).await {
        let Some(account) = account.upgrade() else {
            return;
        };
        if account.pay(&plug, &lease).await.is_none() {
            tokio::time::sleep(PAUSE).await;
        }
        request.done = plug.serial;
    }
}

impl Account {
    /// Opens the account of a pod that has no container yet.
    pub fn open(cgroups: Cgroups, lease: &Arc<Lease>) -> Result<Arc<Self>> {
        let path = payer_program()?;
        let program = File::open(&path).context(format_args!("open {}", path.display()))?;
        Ok(Arc::new_cyclic(|account| Self {
            cgroups,
            program,
            payers: Mutex::default(),
            _server: AbortOnDropHandle::new(tokio::spawn(serve(account.clone(), lease.clone()))),
        }))
    }

    /// Creates the pause container's cgroup. cAdvisor then at once asks containerd for that task.
    pub async fn show_to_cadvisor(&self) -> Result<()> {
        let sandbox = self.cgroups.sandbox.clone();
        blocking(move || sandbox.make().context("make the pause container's cgroup")).await
    }

    /// Starts a container's payer for `memory`, the file that backs the VM's partitions. The pause
    /// container's payer comes first, and keeps the pod's systemd scope alive for the pod's life.
    pub async fn add(&self, container: u64, memory: &VmmFile, score: i32) -> Result<PayerWatch> {
        let doing = "start the container's payer";
        let memory = memory.find().context(doing)?;
        let path = fd_path(&memory);
        let file = File::options().read(true).write(true).open(path);
        let started = file.and_then(|file| Payer::start(&self.program, file));
        let (payer, dying) = started.context(doing)?;
        let payer = Arc::new(payer);
        let (payers, pid) = (self.cgroups.payers.clone(), payer.pid);
        // A move between cgroups is slow. The guest goes on meanwhile, and its first plug waits.
        let _held = payer.hold_orders().await;
        self.payers.lock().insert(container, payer.clone());
        let watch = blocking(move || {
            // A host may forbid a lower score than the shim's own.
            let _ = fs::write(format!("/proc/{pid}/oom_score_adj"), score.to_string());
            payers.admit(pid).context(doing)?;
            Ok(PayerWatch {
                kills: payers.oom_kills().context(doing)?,
                dying,
                payers,
            })
        });
        watch.await
    }

    /// The cgroup for a container's dialers. A server such as SPIRE finds the container's id in its
    /// name. cAdvisor would too, and report it as the container's, but for the suffix.
    pub fn for_dialers(&self, id: &str) -> Owned {
        self.cgroups.top.child(&format!("{id}.mount"))
    }

    /// Ends a container's payer.
    pub fn remove(&self, container: u64) {
        self.payers.lock().remove(&container);
    }

    /// How many more bytes the payers may charge to the pod's cgroup.
    fn room(&self) -> Option<u64> {
        Some((self.cgroups.pod.memory().ok()?.room() - MARGIN).bytes())
    }

    /// Has a payer allocate a plug's pages. Returns `None` if nothing was charged.
    async fn pay(&self, plug: &Plug, lease: &Lease) -> Option<()> {
        let own = self.payers.lock().get(&plug.container).cloned();
        let mut room = self.room()?;
        // A heap that evicts the pod's cache needs its blocks before the cache's are unplugged.
        if room < plug.size && own.is_some() {
            let request = ShrinkPodRequest {
                pod: lease.pod,
                bytes: plug.size - room,
                ..Default::default()
            };
            let shrunk = agent::call(lease.agent.shrink_pod(context(), &request)).await;
            room = shrunk.ok().and_then(|_| self.room()).unwrap_or(room);
        }
        let order = Order {
            offset: plug.offset,
            size: plug.size.min(room),
            deadline_unix_nanos: plug.deadline_unix_nanos,
            is_own: own.is_some(),
        };
        // The pod's own blocks belong to no container, so the oldest payer takes them.
        let payer = own.or_else(|| self.payers.lock().values().next().cloned())?;
        payer.pay(&order).await.ok().filter(|()| room > 0)
    }

    /// Ends the payers, and removes our cgroups.
    pub async fn close(&self) {
        self.payers.lock().clear();
        let cgroups = self.cgroups.clone();
        log_failure(&root(), blocking(move || cgroups.remove()).await);
    }
}
