//! The containers of this shim's pod: making them, finding them and removing them.

use std::collections::hash_map::{Entry, HashMap};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use containerd_shim_protos::api::CreateTaskRequest;
use containerd_shim_protos::events::task::{TaskCreate, TaskDelete, TaskIO};
use squeezy_config::Config;
use squeezy_protocol::agent::CreateRequest;
use squeezy_protocol::supervisor::{Added, Request};
use tokio_util::task::AbortOnDropHandle;

use super::container::Container;
use super::events::Events;
use super::hooks::Hooks;
use super::lease::Lease;
use super::log_uri::Owner;
use super::process::{Exit, Process, State};
use super::rootfs::{self, Rootfs};
use super::spec::{GuestPids, GuestSpec, Network, PodMounts};
use super::stand_in::StandIn;
use super::stdio::{Paths, Streams};
use super::{mirror, note_vm, options, watch};
use crate::agent::{self, context};
use crate::error::{Context, Error, Result, log_failure};
use crate::state::{Identity, tally};

pub struct Pod {
    namespace: String,
    pub events: Events,
    containers: Mutex<HashMap<String, Arc<Container>>>,
    /// Held while a container is made or removed.
    membership: tokio::sync::Mutex<Membership>,
}

#[derive(Default)]
struct Membership {
    /// From the first container to the last.
    lease: Option<Arc<Lease>>,
    mounts: PodMounts,
    /// By the number of the tmpfs that each fills.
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

    /// Waits for a Create that is under way. A containerd that has restarted meanwhile would
    /// otherwise take the container for gone, and never delete it.
    pub async fn find(&self, id: &str) -> Result<Arc<Container>> {
        if let Ok(container) = self.container(id) {
            return Ok(container);
        }
        let _membership = self.membership.lock().await;
        self.container(id)
    }

    /// Waits for a Create that is under way.
    pub async fn is_empty(&self) -> bool {
        let _membership = self.membership.lock().await;
        self.containers().is_empty()
    }

    /// Returns the container's pid.
    pub async fn create(&self, request: CreateTaskRequest) -> Result<u32> {
        let mut membership = self.membership.lock().await;
        if self.container(&request.id).is_ok() {
            return Err(Error::Exists(format!("container {}", request.id)));
        }
        let container = match self.build(&mut membership, &request).await {
            Ok(container) => Arc::new(container),
            Err(error) => {
                log_failure(rootfs::unmount(Path::new(&request.bundle)));
                self.leave_if_empty(&mut membership).await;
                Hooks::poststop(&request.id, Path::new(&request.bundle)).await;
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
        tokio::spawn(watch::ooms(container.clone()));
        tokio::spawn(watch::exit(container.clone(), container.first.clone()));
        Ok(container.stand_in.pid)
    }

    async fn build(
        &self,
        membership: &mut Membership,
        request: &CreateTaskRequest,
    ) -> Result<Container> {
        if !request.checkpoint.is_empty() {
            return Err(Error::Unsupported(
                "checkpoint".into(),
                "there is no CRIU in the VM",
            ));
        }
        let bundle = Path::new(&request.bundle);
        let config = Config::load(options::config_path(request.options.as_ref())?.as_deref())?;
        let mut spec = GuestSpec::load(bundle, &self.namespace, &config, &self.guest_pids())?;
        spec.set_terminal(request.terminal);
        let (network, is_of_cri) = (spec.network.clone(), spec.is_of_cri());
        let stand_in = StandIn::new(network.path()).context("linux.namespaces: network")?;
        let volumes = spec.plan_mounts(bundle, &mut membership.mounts)?;
        let rootfs = Rootfs::prepare(bundle, spec.root(), &request.rootfs)?;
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
        let lease = Self::join(membership, &spec, &config).await?;
        note_vm(bundle, &lease.dir)?;
        let hooks = Hooks::load(&request.id, bundle);
        if let Some(hooks) = &hooks {
            hooks.create(stand_in.pid).await?;
        }
        if let Network::Host(namespace) = network.clone() {
            let container = None;
            lease
                .request::<()>(&Request::Connect {
                    namespace,
                    container,
                })
                .await?;
        }
        for (source, number) in volumes.mirrors() {
            if let Entry::Vacant(entry) = membership.mirrors.entry(number) {
                entry.insert(mirror::start(source, number, lease.clone()).await?);
            }
        }

        let mut exports = volumes.exports();
        let volume_count = exports.len();
        exports.extend(rootfs.exports());
        let (id, limit, is_pause) = (request.id.clone(), spec.memory_to_grant(), spec.is_pause);
        let names = spec.names();
        let Added {
            container,
            paths: mut guest_paths,
            granted_in,
        } = lease
            .request(&Request::Add {
                id: id.clone(),
                names: names.clone(),
                limit,
                exports,
            })
            .await?;

        let spawned = async {
            let create = CreateRequest {
                pod: lease.pod,
                container,
                rootfs: Some(rootfs.in_guest(guest_paths.split_off(volume_count))).into(),
                tmpfs: volumes.tmpfs(),
                automounts: volumes.writable_below(&guest_paths)?,
                in_privileged_pool: spec.in_privileged_pool,
                spec: spec.finish(&volumes, lease.pod, guest_paths)?,
                pause: is_pause,
                pod_network: matches!(network, Network::Host(_)),
                stdin: !paths.stdin.is_empty(),
                ..Default::default()
            };
            let spawned = agent::call(lease.agent.create(context(), &create)).await?;
            let plugged_in = granted_in + Duration::from_nanos(spawned.plug_nanos);
            tally(|tally| tally.plugs.observe(plugged_in)).await;
            Ok((spawned.pid, ends.attach(&lease, container, 0).await?))
        };
        let (guest_pid, attached) = match spawned.await {
            Ok(spawned) => spawned,
            Err(error) => {
                log_failure(lease.request::<()>(&Request::Remove { container }).await);
                return Err(lease.dir.explain(error));
            }
        };

        let state = State {
            guest_pid,
            streams,
            ..State::default()
        };
        let first = Arc::new(Process::new(String::new(), container, 0, paths, state));
        first.state().streams.run(attached, &first.exit_watch());
        Ok(Container {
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
            extra: Default::default(),
        })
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
    ) -> Result<Arc<Lease>> {
        match &membership.lease {
            Some(lease) if lease.pool.tenant() == spec.pool.tenant() => Ok(lease.clone()),
            Some(lease) => Err(Error::Invalid(format!(
                "the container is of pool {}, but its pod is of {}",
                spec.pool, lease.pool
            ))),
            None => {
                let (pool, plan) = (spec.pool.clone(), config.plan(&spec.pool.tenant())?);
                let lease = Lease::join(Identity::new(pool, plan)).await?;
                Ok(membership.lease.insert(Arc::new(lease)).clone())
            }
        }
    }

    async fn leave_if_empty(&self, membership: &mut Membership) {
        let is_empty = self.containers().is_empty();
        if is_empty && let Some(lease) = std::mem::take(membership).lease {
            lease.end();
        }
    }

    pub async fn delete(&self, container: &Container) -> Result<Exit> {
        let exit = container.wind_up().await?;
        let mut membership = self.membership.lock().await;
        self.container(&container.id)?;
        // If the VM has gone, so has all that this would remove.
        let remove = Request::Remove {
            container: container.number(),
        };
        log_failure(container.lease.request::<()>(&remove).await);
        log_failure(rootfs::unmount(&container.bundle));
        self.containers().remove(&container.id);
        self.leave_if_empty(&mut membership).await;
        Hooks::poststop(&container.id, &container.bundle).await;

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
