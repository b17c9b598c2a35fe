//! The steps of a container's creation, and their rollback.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use containerd_shim_protos::api::CreateTaskRequest;
use slog::{Logger, info, o, warn};
use squeezy_api::agent::{self, context};
use squeezy_api::client::Lease;
use squeezy_api::{Added, NewContainer, Request};
use squeezy_cgroup::Cgroup;
use squeezy_config::{Config, SLEEP_AFTER_ANNOTATION};
use squeezy_error::{Context, Error, Result};
use squeezy_logging::{log_failure, root};
use squeezy_protocol::agent::CreateRequest;
use squeezy_state::counters::Event;

use super::settings::Settings;
use super::{Membership, Pod, VM_LINK, placement, unmount_root};
use crate::container::hooks::Hooks;
use crate::container::process::{Process, State};
use crate::container::stand_in::StandIn;
use crate::container::{Container, describe_limit};
use crate::io::log_uri::Owner;
use crate::io::{Ends, Paths, Streams};
use crate::resources::accounting::{Account, Cgroups, PayerWatch};
use crate::resources::pod_limits::PodLimits;
use crate::snapshot::{self, Snapshots};
use crate::sockets::{Callers, Policy, Sockets};
use crate::spec::users::IdMaps;
use crate::spec::{self, GuestSpec, Network, Sleep};
use crate::storage::{Files, submounts};

/// Creates a container, or rolls back on failure. Also returns the watch on its payer, if any.
pub async fn run(
    pod: &Pod,
    membership: &mut Membership,
    request: &CreateTaskRequest,
) -> Result<(Container, Option<PayerWatch>)> {
    let mut creation = Creation {
        pod,
        membership,
        request,
        bundle: Path::new(&request.bundle),
        log: root().new(o!("container" => request.id.clone())),
        reserved: None,
    };
    match creation.steps().await {
        Err(error) => Err(creation.roll_back(error).await),
        created => created,
    }
}

/// One Create in progress, with the state that its rollback needs.
struct Creation<'a> {
    pod: &'a Pod,
    membership: &'a mut Membership,
    request: &'a CreateTaskRequest,
    bundle: &'a Path,
    /// Writes to the VM's log once the pod is in a VM.
    log: Logger,
    /// The container's number, once the supervisor has added it.
    reserved: Option<u64>,
}

/// What is worked out and opened before the VM is involved, so that a bad request boots nothing.
struct Prepared {
    settings: Settings,
    spec: GuestSpec,
    stand_in: StandIn,
    files: Files,
    paths: Paths,
    streams: Streams,
    ends: Ends,
    snapshots: Option<snapshot::Plan>,
    sockets: Option<Policy>,
}

impl Creation<'_> {
    async fn steps(&mut self) -> Result<(Container, Option<PayerWatch>)> {
        let round_trips = agent::round_trips();
        let mut prepared = self.prepare().await?;
        let lease = self.join_vm(&prepared).await?;
        let hooks = self.set_up_host(&mut prepared, &lease).await?;
        let sockets = prepared.sockets.take();
        let (added, snapshots) = self.reserve(&mut prepared, &lease).await?;

        let (mut spec, mut files) = (prepared.spec, prepared.files);
        let state = State {
            streams: prepared.streams,
            ..State::default()
        };
        let first = Process::new(String::new(), added.container, 0, prepared.paths, state);
        let mut container = Container {
            id: self.request.id.clone(),
            names: spec.names(),
            bundle: self.bundle.into(),
            lease,
            events: self.pod.events.clone(),
            first: first.into(),
            stand_in: prepared.stand_in,
            hooks,
            has_own_network: matches!(spec.network, Network::Own),
            is_pause: spec.is_pause,
            is_cri: spec.is_cri(),
            change: spec.memory_to_grant().into(),
            pod_limits: self.membership.limits.clone().filter(|_| !spec.is_pause),
            cpu: spec.cpu.clone().into(),
            account: self.membership.account.clone(),
            termination_log: spec.termination_log(),
            env_files: std::mem::take(&mut files.volumes.env_files),
            live: Default::default(),
            follower: None,
            sockets: None,
            snapshots,
            log: self.log.clone(),
        };
        let payer = start_payer(&container, &added, spec.oom_score());
        let in_guest = async {
            container.update_pod_limits(spec.memory_to_grant()).await?;
            spawn(&container, &mut spec, &files, &added).await
        };
        // The rollback must not start while either is under way.
        let (payer, spawned) = tokio::join!(biased; payer, in_guest);
        let (payer, ()) = (payer?, spawned?);
        let (lease, number) = (&container.lease, added.container);
        if let (Network::Host(namespace), Some(_)) = (spec.network.clone(), &spec.users) {
            lease
                .call(Request::Connect(namespace, Some(number)))
                .await?;
        }
        container.sockets = sockets.map(|policy| {
            let cgroup = container
                .account
                .as_ref()
                .map(|it| it.for_dialers(&container.id));
            Sockets::serve(policy, number, lease.clone(), cgroup, self.log.clone())
        });
        let (volumes, log) = (files.volumes.into_following(), self.log.clone());
        container.follower = submounts::follow(lease.clone(), number, added.paths, volumes, log)?;
        let attached = prepared.ends.attach(lease, number, 0).await?;
        if spec.is_pause {
            self.limit_pod(&container, &spec).await?;
        }
        let exit = container.first.exit_watch();
        (container.first.state().streams).run(attached, &exit, &self.log);
        let limit = describe_limit(spec.memory_to_grant());
        info!(self.log, "container created"; "id" => &container.id, "limit" => limit,
            "round_trips" => agent::round_trips() - round_trips);
        Ok((container, payer))
    }

    async fn prepare(&mut self) -> Result<Prepared> {
        let (request, namespace) = (self.request, &self.pod.namespace);
        if !request.checkpoint.is_empty() {
            return spec::unsupported("checkpoint", snapshot::INSTEAD);
        }
        let settings = Settings::read(request, self.membership.settings.as_ref())?;
        let config = &*settings.config;
        let pids = self.pod.guest_pids();
        let mut spec = GuestSpec::new(spec::read(self.bundle)?, namespace, config, &pids)?;
        spec.set_terminal(request.terminal);
        let stand_in = StandIn::new(spec.network.path())?;
        let mounts = &mut self.membership.mounts;
        let files = Files::plan(&mut spec, self.bundle, &request.rootfs, mounts).await?;
        let paths = Paths {
            stdin: request.stdin.clone(),
            stdout: request.stdout.clone(),
            stderr: request.stderr.clone(),
            terminal: request.terminal,
        };
        let id = &request.id;
        let snapshots = snapshot::Plan::new(id, &spec, &files, &paths, config)?;
        let sockets = socket_policy(&spec, &files, config).await?;
        let (streams, ends) = Streams::open(&paths, Owner { namespace, id }).await?;
        Ok(Prepared {
            settings,
            spec,
            stand_in,
            files,
            paths,
            streams,
            ends,
            snapshots,
            sockets,
        })
    }

    /// Puts the pod in its pool's VM, unless an earlier container has.
    async fn join_vm(&mut self, prepared: &Prepared) -> Result<Arc<Lease>> {
        let (spec, names, id) = (&prepared.spec, prepared.spec.names(), &self.request.id);
        let settings = &prepared.settings;
        let lease = match &self.membership.lease {
            Some(lease) if lease.pool.tenant() == spec.pool.tenant() => lease.clone(),
            Some(lease) => {
                let (own, pods) = (&spec.pool, &lease.pool);
                let cause = format!("the container is of pool {own}, but its pod is of {pods}");
                return Err(Error::Invalid(cause));
            }
            None => {
                let lease = placement::join(spec, settings, names.of_pod(id)).await?;
                if spec.sleep.own_seconds().is_some()
                    && !settings.config.sleeps(&spec.pool.tenant())
                {
                    warn!(lease.log, "the pod stays awake, since its pool has no sleep";
                        "annotation" => SLEEP_AFTER_ANNOTATION);
                }
                self.membership.lease.insert(Arc::new(lease)).clone()
            }
        };
        self.log = (lease.log).new(o!("container" => names.of_container(id).to_owned()));
        if let Some(cause) = &settings.error {
            warn!(self.log, "the config is invalid, so the pod keeps its settings"; "cause" => %cause);
        }
        self.membership.settings = Some(settings.clone());
        let link = self.bundle.join(VM_LINK);
        // An earlier Create may have left a link. If the old link stays, the next line fails.
        let _ = std::fs::remove_file(&link);
        std::os::unix::fs::symlink(lease.dir.path(), link).context("link the bundle to its VM")?;
        Ok(lease)
    }

    /// Runs the hooks, and makes the network, the scratch disks and the pod's cgroups.
    async fn set_up_host(
        &mut self,
        prepared: &mut Prepared,
        lease: &Arc<Lease>,
    ) -> Result<Option<Hooks>> {
        let (spec, files, id) = (&prepared.spec, &mut prepared.files, &self.request.id);
        if let Some(cause) = files.rootfs.why_unshared() {
            warn!(self.log, "its image's layers are not shared"; "cause" => cause);
        }
        let hooks = Hooks::load(id, self.bundle);
        if let Some(hooks) = &hooks {
            hooks.create(prepared.stand_in.pid).await?;
        }
        // A user namespace must own the guest's network namespace, so both come with the container.
        if let (Network::Host(namespace), None) = (spec.network.clone(), &spec.users) {
            lease.call(Request::Connect(namespace, None)).await?;
        }
        let disks = (prepared.settings.config).scratch_disk(&spec.pool.tenant());
        files.use_disks(disks, spec, &mut self.membership.mounts)?;
        if let Some(pod) = spec.pod_cgroup() {
            self.membership.account = Some(Account::open(Cgroups::new(&pod, id), lease)?);
        }
        Ok(hooks)
    }

    /// Has the supervisor grant the container's memory and export its files.
    async fn reserve(
        &mut self,
        prepared: &mut Prepared,
        lease: &Arc<Lease>,
    ) -> Result<(Added, Option<Snapshots>)> {
        let (info, plan) = (
            prepared.spec.info(&self.request.id),
            prepared.snapshots.take(),
        );
        let mut exports = prepared.files.exports();
        exports.extend(plan.iter().filter_map(|plan| plan.criu.clone()));
        let added = lease.add(NewContainer { info, exports }).await?;
        self.reserved = Some(added.container);
        let snapshots = plan.map(|plan| Snapshots::new(plan, &added.paths));
        Ok((added, snapshots.transpose()?))
    }

    /// Applies the pod's limits. This comes last, or a small CPU quota would slow creating `pause`.
    async fn limit_pod(&mut self, pause: &Container, spec: &GuestSpec) -> Result<()> {
        let (lease, shares) = (&pause.lease, spec.pod_shares());
        self.membership.limits = Some(match spec.pod_cgroup() {
            Some(pod) => PodLimits::follow(lease, Cgroup::at(pod), pause.number(), shares).await?,
            None => PodLimits::sum(lease, spec.pod_memory()),
        });
        match &pause.account {
            Some(account) => account.show_to_cadvisor().await,
            None => Ok(()),
        }
    }

    /// Undoes the steps taken so far. If the VM has failed, returns that cause in place of `error`.
    async fn roll_back(self, mut error: Error) -> Error {
        let (limits, account) = (&self.membership.limits, &self.membership.account);
        if let Some((lease, container)) = self.membership.lease.as_ref().zip(self.reserved) {
            limits.iter().for_each(|limits| limits.exit(container));
            log_failure(&self.log, lease.remove(container).await);
            account.iter().for_each(|account| account.remove(container));
            error = lease.dir.explain(error);
        }
        warn!(self.log, "container not created"; "cause" => %error);
        log_failure(&self.log, unmount_root(self.bundle).await);
        self.pod.leave_if_empty(self.membership).await;
        Hooks::poststop(&self.request.id, self.bundle, &self.log).await;
        error
    }
}

/// `None` for a container whose volumes can hold no socket.
async fn socket_policy(spec: &GuestSpec, files: &Files, config: &Config) -> Result<Option<Policy>> {
    let (volumes, mut callers) = (
        files.volumes.with_sockets(),
        Callers::new(spec.users.clone()),
    );
    if volumes.is_empty() {
        return Ok(None);
    }
    (spec.oci().process().iter()).for_each(|process| callers.add(process));
    let policy = Policy {
        volumes,
        listed: config.host_sockets().into(),
        callers: callers.into(),
    };
    policy.check().await.map(Some)
}

async fn start_payer(
    container: &Container,
    added: &Added,
    oom_score: i32,
) -> Result<Option<PayerWatch>> {
    let Some(account) = &container.account else {
        return Ok(None);
    };
    let started = account.add(added.container, &added.partitions_file, oom_score);
    started.await.map(Some)
}

/// Has the guest create the container's first process, which then waits for Start.
async fn spawn(
    container: &Container,
    spec: &mut GuestSpec,
    files: &Files,
    added: &Added,
) -> Result<()> {
    let lease = &container.lease;
    let mut request = CreateRequest {
        pod: lease.pod,
        container: added.container,
        in_privileged_pool: spec.in_privileged_pool,
        pause: spec.is_pause,
        stays_awake: spec.sleep == Sleep::Never,
        sleep_after_seconds: spec.sleep.own_seconds().unwrap_or(0).into(),
        name: container.names.of_container(&container.id).into(),
        pod_network: matches!(spec.network, Network::Host(_)) && spec.users.is_none(),
        users: spec.users.as_ref().map(IdMaps::in_guest).into(),
        is_privileged: spec.is_privileged,
        stdin: !container.first.paths.stdin.is_empty(),
        discards_output: container.first.paths.discards_output(),
        ..Default::default()
    };
    files.describe(&added.paths, spec, &mut request)?;
    let snapshots = container.snapshots.as_ref();
    request.is_surveyed = snapshots.is_some_and(Snapshots::is_surveyed);
    request.spec = spec.encode()?;
    let spawned = agent::call(lease.agent.create(context(), &request)).await?;
    container.first.state().guest_pid = spawned.pid;
    let plugged_in = added.granted_in + Duration::from_nanos(spawned.plug_nanos);
    lease.count(Event::Plug(plugged_in));
    Ok(())
}
