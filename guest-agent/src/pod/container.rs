//! A container: its partition, its cgroup and its processes.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock};

use nix::sched::CloneFlags;
use nix::unistd::Pid;
use oci_spec::runtime::{self as oci, LinuxDeviceCgroup, LinuxResources, LinuxSeccomp, Spec};
use parking_lot::Mutex;
use slog::{Logger, o, warn};
use squeezy_error::{Context, Error, Result};
use squeezy_logging::log_failure;
use squeezy_network::Namespace;
use squeezy_protocol::agent::{CreateRequest, ExecRequest, Ooms, PodVolume};
use squeezy_util::{Size, memory_limit, on_a_thread};

use super::{Pod, devices, namespaces};
use crate::memory::partition::Partition;
use crate::memory::sleep::Sleeper;
use crate::network::dials::Dials;
use crate::process::helper::{self, Confinement, Exec, InUserNamespace, Job, Join};
use crate::process::stdio::Streams;
use crate::process::{self, Process};
use crate::storage::bundle::Bundle;
use crate::storage::loop_slot::LoopSlot;
use crate::sys::cgroup::{self, Cgroup};
use crate::sys::threads::Threads;
use crate::sys::{path_of, users};

pub struct Container {
    pub pod: u64,
    pub cgroup: Cgroup,
    pub partition: Arc<Partition>,
    /// A pause container has its pod's partition, and none of its own.
    pub is_pause: bool,
    pub is_fenced: bool,
    /// The size of the snapshot that it was restored from, if it was.
    pub snapshot_size: OnceLock<Size>,
    /// Whether the pod's CPU weight is recomputed when the container is added, updated or removed.
    weighs_on_pod: bool,
    /// `None` if the container stays awake. A pause container sleeps as a part of its pod.
    pub sleeper: Option<Arc<Sleeper>>,
    pub log: Logger,
    pub bundle: Bundle,
    pub dials: Arc<Dials>,
    /// The host's uid and gid for the root of its user namespace, if it has one.
    mapped_root: Option<(u32, u32)>,
    /// The loop devices of a privileged container.
    loops: Mutex<Vec<LoopSlot>>,
    pod_volumes: Vec<PodVolume>,
    /// The mounts whose volumes another container has been able to write to during this one's life.
    pub shared_mounts: Mutex<HashSet<u32>>,
    threads: Threads,
    stream_threads: Threads,
    seccomp: Option<LinuxSeccomp>,
    devices: Option<Vec<LinuxDeviceCgroup>>,
    processes: Mutex<HashMap<u64, Arc<Process>>>,
    /// Held while an exec starts, since execs share the files that describe them. A snapshot and
    /// a pause hold it too.
    pub exec_lock: tokio::sync::Mutex<()>,
}

fn limit_of(resources: &LinuxResources) -> Option<i64> {
    resources.memory().as_ref()?.limit()
}

impl Container {
    /// Makes a container, whose first process then waits for `start`. `register` gets the container
    /// before it has anything to clean up, so that the caller can remove it after a failure.
    pub async fn create(
        pod: &Pod,
        request: CreateRequest,
        register: impl FnOnce(Arc<Self>),
    ) -> Result<Arc<Self>> {
        let mut spec: Spec = serde_json::from_slice(&request.spec).context("read the spec")?;
        let linux = spec.linux_mut().as_mut();
        let linux = linux.ok_or_else(|| Error::Invalid("the spec has no linux".into()))?;
        let mut loops = Vec::new();
        if request.is_privileged && !request.pause {
            loops = pod.threads.run(devices::reserve).await?;
            devices::grant(linux, &loops)?;
        }
        let resources = linux.resources().as_ref();
        let partition = if request.pause {
            pod.partition.clone()
        } else {
            let limit = memory_limit(resources.and_then(limit_of));
            let partition = Partition::for_container(&pod.partition, limit);
            let partition = partition.context("make the partition")?;
            pod.plugs.add(request.container, &partition)?;
            Arc::new(partition)
        };
        if request.stays_awake {
            pod.stays_awake.store(true, Ordering::Relaxed);
        }
        let cgroup = Cgroup::of_container(pod.number, request.container);
        let may_sleep = !request.stays_awake && !request.pause;
        let sleeper = may_sleep.then(|| Sleeper::new(request.container, &cgroup, &partition));
        for sleeper in sleeper.iter().chain([&pod.sleeper]) {
            sleeper.sleep_after(request.sleep_after_seconds);
        }
        let container = Arc::new(Self {
            pod: pod.number,
            sleeper,
            cgroup,
            partition,
            is_pause: request.pause,
            is_fenced: !request.in_privileged_pool,
            snapshot_size: OnceLock::new(),
            weighs_on_pod: !request.pause && !pod.has_own_weight.load(Ordering::Relaxed),
            log: pod.log.new(o!("container" => request.name.clone())),
            bundle: Bundle::of(request.container),
            dials: Arc::default(),
            mapped_root: request.users.as_ref().and_then(users::root_of),
            loops: loops.into(),
            pod_volumes: request.pod_volumes.clone(),
            shared_mounts: Mutex::default(),
            threads: pod.threads.clone(),
            stream_threads: pod.stream_threads.clone(),
            seccomp: linux.seccomp().clone(),
            devices: resources.and_then(|resources| resources.devices().clone()),
            processes: Mutex::default(),
            exec_lock: tokio::sync::Mutex::default(),
        });
        linux.set_seccomp(None);
        if let Some(resources) = linux.resources_mut() {
            cgroup::fit_to_guest(resources);
        }
        let held = namespaces::prepare(linux, pod, &request).await?;
        linux.set_cgroups_path(Some(container.cgroup.name().into()));

        register(container.clone());
        let network = path_of(&held.network);
        if let Err(error) = container.spawn_first(spec, request, network).await {
            warn!(container.log, "container not created"; "cause" => %error);
            return Err(error);
        }
        Ok(container)
    }

    /// Notes which of this container's volumes another one of its pod can write to.
    pub fn meet(&self, other: &Self) {
        let theirs = other.pod_volumes.iter().filter(|it| it.is_writable);
        let theirs = HashSet::<_>::from_iter(theirs.map(|it| it.volume));
        let common = self
            .pod_volumes
            .iter()
            .filter(|it| theirs.contains(&it.volume));
        self.shared_mounts.lock().extend(common.map(|it| it.mount));
    }

    /// Runs a step that may block, on one of the pod's threads.
    pub async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        step: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let container = self.clone();
        self.threads.run(move || step(&container)).await
    }

    async fn spawn_first(
        self: &Arc<Self>,
        mut spec: Spec,
        request: CreateRequest,
        network: PathBuf,
    ) -> Result<()> {
        let streams = Streams {
            input: request.stdin,
            output: !request.discards_output,
        };
        let prepared = self.blocking(move |this| {
            let binds = this.bundle.mount(&mut spec, &request)?;
            this.cgroup.make()?;
            let mut job = this.job(
                spec.process_mut().get_or_insert_default(),
                None,
                Join::Network(network),
            )?;
            if request.is_surveyed {
                job.confinement.forbid_io_uring()?;
            }
            let saved = spec.save(this.bundle.path.join("config.json"));
            saved
                .context("save the spec")
                .map(|()| Job { binds, ..job })
        });
        let job = prepared.await?;
        let first = Process::spawn(job, &self.partition, &self.stream_threads, streams).await;
        self.blocking(move |this| {
            this.processes.lock().insert(0, Arc::new(first?));
            this.reweigh_pod()?;
            // Unmount our copy, so that the root and its cache are freed when the container exits.
            this.bundle.release()
        })
        .await
    }

    fn job(&self, process: &mut oci::Process, exec: Option<Exec>, join: Join) -> Result<Job> {
        let bundle = &self.bundle.path;
        Ok(Job {
            bundle: bundle.clone(),
            binds: Vec::new(),
            exec,
            fence: self.is_fenced.then(|| self.cgroup.id()).transpose()?,
            console: (process.terminal() == Some(true)).then(|| bundle.join("console")),
            users: self.mapped_root.map(|root| InUserNamespace {
                root,
                rlimits: process.rlimits().clone().unwrap_or_default(),
                join,
            }),
            confinement: Confinement::take(process, self.seccomp.clone())?,
        })
    }

    /// Lets the first process run its program. This blocks.
    pub fn start(&self) -> Result<()> {
        let state = helper::state_dir(&self.bundle.path);
        // libcontainer briefly changes the working directory, so unshare that on a new thread.
        let started = on_a_thread(|| {
            nix::sched::unshare(CloneFlags::CLONE_FS)?;
            let container = libcontainer::container::Container::load(state);
            Ok(container.and_then(|mut container| container.start()))
        });
        (started.context("start the container")?).context("start the container")
    }

    /// Notes, for later execs, that a restored process is to be the first. This blocks.
    pub fn note_restore(&self, pid: Pid, snapshot_size: Size) -> Result<()> {
        self.snapshot_size.get_or_init(|| snapshot_size);
        let state = libcontainer::container::Container::load(helper::state_dir(&self.bundle.path));
        let saved = state.and_then(|mut state| {
            let running = libcontainer::container::ContainerStatus::Running;
            state.set_pid(pid.as_raw()).set_status(running).save()
        });
        saved.context("note the restored process")
    }

    /// Whether the container is not paused, and has no exec running. This blocks.
    pub fn is_undisturbed(&self) -> Result<bool> {
        let has_exec =
            (self.processes.lock().iter()).any(|(exec, it)| *exec != 0 && !it.has_exited());
        Ok(!has_exec && !self.cgroup.is_frozen()?)
    }

    pub async fn exec(self: &Arc<Self>, request: ExecRequest) -> Result<Arc<Process>> {
        let _one_at_a_time = self.exec_lock.lock().await;
        if self.process(0)?.has_exited() {
            return Err(Error::Refused("cannot exec in a stopped container".into()));
        }
        let mut spec = serde_json::from_slice(&request.process).context("read the process")?;
        let job = self.blocking(move |this| {
            let path = this.bundle.path.join("exec.json");
            let is_restored = this.snapshot_size.get().is_some();
            let exec = Exec {
                clocks: is_restored
                    .then(|| this.first_in_proc("ns/time"))
                    .transpose()?,
                process: path.clone(),
                cgroup: this.cgroup.child_for_exec(this.process(0)?.pid())?,
            };
            let job = this.job(
                &mut spec,
                Some(exec),
                Join::Users(this.first_in_proc("ns/user")?),
            )?;
            let json = serde_json::to_vec(&spec).context("describe the process")?;
            fs::write(path, json).context("save the process")?;
            Ok(job)
        });
        let (job, streams) = (
            job.await?,
            Streams {
                input: request.stdin,
                output: !request.discards_output,
            },
        );
        let spawned = Process::spawn(job, &self.partition, &self.stream_threads, streams).await;
        let tidied = self.blocking(|this| this.bundle.remove_exec_sockets());
        log_failure(&self.log, tidied.await);
        let process = Arc::new(spawned?);
        self.processes.lock().insert(request.exec, process.clone());
        Ok(process)
    }

    pub fn process(&self, exec: u64) -> Result<Arc<Process>> {
        let process = self.processes.lock().get(&exec).cloned();
        process.ok_or_else(|| Error::NotFound(format!("no exec {exec}")))
    }

    pub fn remove_exec(&self, exec: u64) {
        self.processes.lock().remove(&exec);
    }

    pub fn first_in_proc(&self, path: &str) -> Result<PathBuf> {
        match self.process(0)? {
            // The pid may belong to another pod by now.
            first if first.has_exited() => Err(Error::Refused("the container has stopped".into())),
            first => Ok(format!("/proc/{}/{path}", first.pid()).into()),
        }
    }

    pub fn network(&self) -> Result<Namespace> {
        Namespace::open(&self.first_in_proc("ns/net")?).context("find the container's network")
    }

    /// Pauses or resumes the container. A client pauses a container to commit it, so a pause also
    /// syncs the root file system to the host.
    pub async fn freeze(&self, frozen: bool) -> Result<()> {
        let _no_snapshot = match frozen {
            true => Some(self.exec_lock.lock().await),
            false => None,
        };
        self.cgroup.freeze(frozen).await?;
        if frozen {
            let root = self.first_in_proc("root")?;
            let sync = || fs::File::open(root).and_then(|root| Ok(rustix::fs::syncfs(root)?));
            let synced = self.threads.run(|| sync().context("sync the root"));
            // The container is paused even if the sync fails.
            log_failure(&self.log, synced.await);
        }
        Ok(())
    }

    /// Signals every process in the container. This blocks.
    pub fn signal_all(&self, signal: u32) -> Result<()> {
        if let Ok(first) = self.process(0) {
            first.has_had_input.store(true, Ordering::Relaxed);
        }
        let pids = self.cgroup.pids()?;
        pids.iter().try_for_each(|pid| process::kill(*pid, signal))
    }

    pub fn ooms(&self) -> Result<Ooms> {
        let stat = self.partition.stat().context("read the partition")?;
        let (kills, pod) = (self.cgroup.oom_kills()?, Cgroup::of_pod(self.pod));
        let is_pods = kills > 0 && !self.cgroup.has_hit_limit()? && pod.has_hit_limit()?;
        let pod_limit = is_pods.then(|| pod.memory_limit()).transpose()?.flatten();
        Ok(Ooms {
            kills,
            pod_limit: pod_limit.map_or(0, Size::bytes),
            vm_full: stat.host_ooms,
            ..Default::default()
        })
    }

    fn reweigh_pod(&self) -> Result<()> {
        match self.weighs_on_pod {
            true => Cgroup::of_pod(self.pod).sum_child_weights(),
            false => Ok(()),
        }
    }

    /// Changes the container's limits. This blocks: a shrink waits for the host to take the blocks.
    pub fn update(&self, resources: LinuxResources) -> Result<()> {
        self.apply(resources)?;
        self.reweigh_pod()
    }

    fn apply(&self, mut resources: LinuxResources) -> Result<()> {
        // Applying resources replaces the device filter, even if they list no devices.
        resources.set_devices(self.devices.clone());
        let Some(limit) = limit_of(&resources).filter(|_| !self.is_pause) else {
            return self.cgroup.apply(resources);
        };
        let before = self.partition.stat().context("read the partition")?;
        self.resize(memory_limit(Some(limit)), before.used())?;
        self.cgroup.apply(resources).inspect_err(|_| {
            let undone = self.partition.resize(before.limit());
            log_failure(&self.log, undone.context("restore the partition's limit"));
        })
    }

    fn resize(&self, limit: Option<Size>, anonymous: Size) -> Result<()> {
        let in_use = self.cgroup.memory_in_use()?.max(anonymous);
        let wanted = limit.unwrap_or(Size::MAX);
        let too_low = || {
            let cause = format!("cannot lower the memory limit to {wanted}: {in_use} is in use");
            Error::Refused(cause)
        };
        if in_use > wanted {
            return Err(too_low());
        }
        match self.partition.resize(limit) {
            Err(error) if error.kind() == std::io::ErrorKind::ResourceBusy => Err(too_low()),
            result => result.context("resize the partition"),
        }
    }

    /// Kills the processes, and removes the cgroup and the bundle. A failure can be retried.
    pub async fn remove(self: &Arc<Self>) -> Result<()> {
        self.cgroup.empty().await?;
        let _no_exec_is_starting = self.exec_lock.lock().await;
        self.cgroup.empty().await?;
        self.blocking(|this| {
            this.cgroup.remove()?;
            drop(std::mem::take(&mut *this.loops.lock()));
            // The pod may have gone meanwhile.
            let _ = this.reweigh_pod();
            this.bundle.remove()
        })
        .await
    }
}
