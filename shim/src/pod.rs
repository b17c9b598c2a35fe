//! The containers of this shim's pod: making them, finding them and removing them.

use std::collections::hash_map::{Entry, HashMap};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use containerd_shim_protos::api::CreateTaskRequest;
use containerd_shim_protos::events::task::{TaskCreate, TaskDelete, TaskIO};
use slog::{Logger, info, o, warn};
use squeezy_host::agent::{self, context};
use squeezy_host::api::{Added, NewContainer};
use squeezy_host::client::Lease;
use squeezy_host::config::Config;
use squeezy_host::error::{Context, Error, Result, blocking};
use squeezy_host::state::VmDir;
use squeezy_host::state::tally::tally;
use squeezy_logging::{log_failure, root};
use squeezy_protocol::agent::CreateRequest;
use tokio_util::task::AbortOnDropHandle;

use crate::accounting::{Account, Cgroups, Death};
use crate::container::{Container, describe_limit};
use crate::events::Events;
use crate::files::Files;
use crate::hooks::Hooks;
use crate::log_uri::Owner;
use crate::pod_limits::PodLimits;
use crate::process::{Exit, Process, State};
use crate::spec::{GuestPids, GuestSpec, Network, PodMounts};
use crate::stand_in::StandIn;
use crate::stdio::{Paths, Streams};
use crate::{mirror, options, placement, rootfs, watch};

/// In a bundle, the name of a link to the directory of its container's VM.
pub const VM_LINK: &str = "vm";

fn note_vm(bundle: &Path, vm: &VmDir) -> Result<()> {
    let link = bundle.join(VM_LINK);
    // An earlier Create may have left one. If that stays, the next line fails.
    let _ = std::fs::remove_file(&link);
    std::os::unix::fs::symlink(vm.path(), link).context("link the bundle to its VM")
}

/// An unmount may wait for the file system to be synced.
async fn unmount_root(bundle: &Path) -> Result<()> {
    let bundle = bundle.to_owned();
    blocking(move || rootfs::unmount(&bundle)).await
}

pub struct Pod {
    namespace: String,
    pub events: Events,
    containers: Mutex<HashMap<String, Arc<Container>>>,
    /// Held while a container is made or removed.
    membership: tokio::sync::Mutex<Membership>,
}

/// What the pod has in its VM.
#[derive(Default)]
struct Membership {
    /// It is held from the first container's creation to the last one's removal.
    lease: Option<Arc<Lease>>,
    mounts: PodMounts,
    /// Only a pod with a pause container has one. Any other is one container.
    limits: Option<Arc<PodLimits>>,
    /// Only a pod with a cgroup of its own on the host has one.
    account: Option<Arc<Account>>,
    /// The tasks that keep mirrored volumes up to date, by the number of the tmpfs that each fills.
    mirrors: HashMap<u64, AbortOnDropHandle<()>>,
}

impl Pod {
    pub fn new(namespace: String, events: Events) -> Self {
        Self {
            namespace,
            events,
            containers: Mutex::default(),
            membership: tokio::sync::Mutex::default(),
        }
    }

    fn containers(&self) -> MutexGuard<'_, HashMap<String, Arc<Container>>> {
        self.containers
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    pub fn container(&self, id: &str) -> Result<Arc<Container>> {
        let container = self.containers().get(id).cloned();
        container.ok_or_else(|| Error::NotFound("container not created".into()))
    }

    /// Finds a container, after any Create that is under way. A containerd that has restarted
    /// meanwhile would otherwise take the container for gone, and never delete it.
    pub async fn find(&self, id: &str) -> Result<Arc<Container>> {
        if let Ok(container) = self.container(id) {
            return Ok(container);
        }
        let _membership = self.membership.lock().await;
        self.container(id)
    }

    /// Whether the pod has no container, after any Create that is under way.
    pub async fn is_empty(&self) -> bool {
        let _membership = self.membership.lock().await;
        self.containers().is_empty()
    }

    /// Makes a container, and returns its pid.
    pub async fn create(&self, request: CreateTaskRequest) -> Result<u32> {
        let mut membership = self.membership.lock().await;
        if self.container(&request.id).is_ok() {
            return Err(Error::Exists(format!("container {}", request.id)));
        }
        let mut log = root().new(o!("container" => request.id.clone()));
        let (container, payer) = match self.build(&mut membership, &request, &mut log).await {
            Ok((container, payer)) => (Arc::new(container), payer),
            Err(error) => {
                warn!(log, "container not created"; "cause" => %error);
                log_failure(&log, unmount_root(Path::new(&request.bundle)).await);
                self.leave_if_empty(&mut membership).await;
                Hooks::poststop(&request.id, Path::new(&request.bundle), &log).await;
                return Err(error);
            }
        };
        self.containers()
            .insert(request.id.clone(), container.clone());

        let Paths {
            stdin,
            stdout,
            stderr,
            terminal,
        } = container.first.paths.clone();
        self.events.publish(TaskCreate {
            container_id: request.id,
            bundle: request.bundle,
            rootfs: request.rootfs,
            io: Some(TaskIO {
                stdin,
                stdout,
                stderr,
                terminal,
                ..Default::default()
            })
            .into(),
            pid: container.stand_in.pid,
            ..Default::default()
        });
        if let Some(death) = payer {
            tokio::spawn(watch::payer(container.clone(), death));
        }
        tokio::spawn(watch::stand_in(container.clone()));
        tokio::spawn(watch::ooms(container.clone()));
        tokio::spawn(watch::exit(container.clone(), container.first.clone()));
        Ok(container.stand_in.pid)
    }

    /// Makes a container. `log` is replaced by a better one once the pod is in its VM.
    async fn build(
        &self,
        membership: &mut Membership,
        request: &CreateTaskRequest,
        log: &mut Logger,
    ) -> Result<(Container, Option<Death>)> {
        if !request.checkpoint.is_empty() {
            return Err(Error::Unsupported(
                "checkpoint".into(),
                "there is no CRIU in the VM",
            ));
        }
        let bundle = Path::new(&request.bundle);
        let config_path = options::config_path(request.options.as_ref())?;
        let config = Config::load(config_path.as_deref())?;
        let mut spec = GuestSpec::load(bundle, &self.namespace, &config, &self.guest_pids())?;
        spec.set_terminal(request.terminal);
        let (network, is_of_cri) = (spec.network.clone(), spec.is_of_cri());
        let termination_log = spec.termination_log();
        let stand_in = StandIn::new(network.path())?;
        let mut files =
            Files::plan(&mut spec, bundle, &request.rootfs, &mut membership.mounts).await?;
        let paths = Paths {
            stdin: request.stdin.clone(),
            stdout: request.stdout.clone(),
            stderr: request.stderr.clone(),
            terminal: request.terminal,
        };
        let owner = Owner {
            namespace: &self.namespace,
            id: &request.id,
        };
        let (streams, ends) = Streams::open(&paths, owner).await?;
        let (id, names) = (request.id.clone(), spec.names());
        let lease = Self::join(membership, &spec, &config, config_path, names.of_pod(&id)).await?;
        let name = names.of_container(&id).to_owned();
        *log = lease.log.new(o!("container" => name.clone()));
        note_vm(bundle, &lease.dir)?;
        if let Some(cause) = files.rootfs.why_unshared() {
            warn!(log, "its image's layers are not shared"; "cause" => cause);
        }
        let hooks = Hooks::load(&request.id, bundle);
        if let Some(hooks) = &hooks {
            hooks.create(stand_in.pid).await?;
        }
        if let Network::Host(namespace) = network.clone() {
            lease.connect(namespace, None).await?;
        }
        let disks = config.scratch_disk(&spec.pool.tenant());
        files.use_disks(disks, &spec, &mut membership.mounts)?;

        let cgroups = spec.pod_cgroup().map(|pod| Cgroups::new(&pod, &id));
        if let Some(cgroups) = &cgroups {
            membership.account = Some(Account::open(cgroups.clone(), &lease).await?);
        }
        let (account, cpu) = (membership.account.clone(), spec.cpu.clone());
        let (limit, is_pause) = (spec.memory_to_grant(), spec.is_pause);
        let Added {
            container,
            paths: guest_paths,
            granted_in,
            partitions_file,
        } = lease
            .add(NewContainer {
                id: id.clone(),
                names: names.clone(),
                limit,
                cpu: cpu.clone(),
                is_pause,
                exports: files.exports(),
            })
            .await?;

        let (pod_memory, pod_shares) = (spec.pod_memory(), spec.pod_shares());
        let env_files = std::mem::take(&mut files.volumes.env_files);
        let pod_limits = membership.limits.clone().filter(|_| !is_pause);
        let spawned = async {
            let payer = match &account {
                Some(account) => {
                    Some((account.add(container, &partitions_file, spec.oom_score())).await?)
                }
                None => None,
            };
            if let Some(limits) = &pod_limits {
                limits.cover(container, limit).await?;
            }
            for (source, number) in files.volumes.mirrors() {
                if let Entry::Vacant(entry) = membership.mirrors.entry(number) {
                    entry.insert(mirror::start(source, number, lease.clone()).await?);
                }
            }
            let mut create = CreateRequest {
                pod: lease.pod,
                container,
                in_privileged_pool: spec.in_privileged_pool,
                pause: is_pause,
                stays_awake: spec.stays_awake,
                name,
                pod_network: matches!(network, Network::Host(_)),
                stdin: !paths.stdin.is_empty(),
                ..Default::default()
            };
            let files = files.describe(guest_paths, &mut spec, &mut create);
            create.spec = spec.finish()?;
            let spawned = agent::call(lease.agent.create(context(), &create)).await?;
            let plugged_in = granted_in + Duration::from_nanos(spawned.plug_nanos);
            tally(|tally| tally.plugs.observe(plugged_in)).await;
            let follower = files.follow_host(&lease, container, log)?;
            let attached = ends.attach(&lease, container, 0).await?;
            // A small quota would only have slowed the making of the pause container.
            if is_pause {
                membership.limits = Some(match cgroups {
                    Some(cgroups) => {
                        PodLimits::follow(&lease, cgroups.pod, container, pod_shares).await?
                    }
                    None => PodLimits::sum(&lease, pod_memory),
                });
            }
            if let Some(account) = account.as_ref().filter(|_| is_pause) {
                account.show().await?;
            }
            Ok((spawned.pid, follower, attached, payer))
        };
        let (guest_pid, follower, attached, payer) = match spawned.await {
            Ok(spawned) => spawned,
            Err(error) => {
                if let Some(limits) = &pod_limits {
                    limits.exit(container);
                }
                log_failure(log, lease.remove(container).await);
                account.iter().for_each(|account| account.remove(container));
                return Err(lease.dir.explain(error));
            }
        };

        let state = State {
            guest_pid,
            streams,
            ..State::default()
        };
        let first = Arc::new(Process::new(String::new(), container, 0, paths, state));
        first
            .state()
            .streams
            .run(attached, &first.exit_watch(), log);
        info!(log, "container created"; "id" => &id, "limit" => describe_limit(limit));
        let container = Container {
            id,
            names,
            bundle: bundle.into(),
            lease,
            events: self.events.clone(),
            first,
            stand_in,
            hooks,
            has_own_network: matches!(network, Network::Own),
            is_pause,
            is_of_cri,
            change: limit.into(),
            pod_limits,
            cpu: cpu.into(),
            account,
            termination_log,
            env_files,
            live: Default::default(),
            _follower: follower,
            log: log.clone(),
        };
        Ok((container, payer))
    }

    fn guest_pids(&self) -> GuestPids {
        let containers = self.containers();
        let pids = containers.values().map(|container| {
            let is_running = container.first.exit().is_none();
            let guest = is_running.then(|| container.first.state().guest_pid);
            (container.stand_in.pid, guest)
        });
        pids.collect()
    }

    async fn join(
        membership: &mut Membership,
        spec: &GuestSpec,
        config: &Config,
        config_path: Option<PathBuf>,
        name: &str,
    ) -> Result<Arc<Lease>> {
        match &membership.lease {
            Some(lease) if lease.pool.tenant() == spec.pool.tenant() => Ok(lease.clone()),
            Some(lease) => Err(Error::Invalid(format!(
                "the container is of pool {}, but its pod is of {}",
                spec.pool, lease.pool
            ))),
            None => {
                let lease = placement::join(spec, config, config_path, name).await?;
                Ok(membership.lease.insert(Arc::new(lease)).clone())
            }
        }
    }

    async fn leave_if_empty(&self, membership: &mut Membership) {
        if !self.containers().is_empty() {
            return;
        }
        let Membership { lease, account, .. } = std::mem::take(membership);
        lease.iter().for_each(|lease| lease.end());
        if let Some(account) = account {
            account.close().await;
        }
    }

    pub async fn delete(&self, container: &Container) -> Result<Exit> {
        let exit = container.wind_up().await?;
        let mut membership = self.membership.lock().await;
        self.container(&container.id)?;
        container.lease.remove(container.number()).await?;
        let log = &container.log;
        log_failure(log, unmount_root(&container.bundle).await);
        info!(log, "container removed");
        self.containers().remove(&container.id);
        self.leave_if_empty(&mut membership).await;
        Hooks::poststop(&container.id, &container.bundle, log).await;

        self.events.publish(TaskDelete {
            container_id: container.id.clone(),
            pid: container.stand_in.pid,
            exit_status: exit.status,
            exited_at: Some(exit.at.clone()).into(),
            ..Default::default()
        });
        Ok(exit)
    }
}
