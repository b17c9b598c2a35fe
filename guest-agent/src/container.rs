//! A container: its partition, its cgroup and its processes.

use std::collections::HashMap;
use std::fs;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use oci_spec::runtime::{self as oci, LinuxDeviceCgroup, LinuxResources, LinuxSeccomp, Spec};
use squeezy_network::Namespace;
use squeezy_protocol::agent::{CreateRequest, ExecRequest, Ooms};
use squeezy_protocol::guest::Share;
use squeezy_protocol::{Size, memory_limit};

use crate::cgroup::{self, Cgroup};
use crate::error::{Context, Error, Result, blocking};
use crate::helper::{self, Confinement, Exec, Job};
use crate::partition::Partition;
use crate::pod::Pod;
use crate::process::{self, Process};
use crate::sub_path::SubPath;
use crate::{namespaces, rootfs, shares};

pub struct Container {
    pub pod: u64,
    pub cgroup: Cgroup,
    pub partition: Arc<Partition>,
    /// A pause container has its pod's partition, and none of its own.
    pub is_pause: bool,
    is_fenced: bool,
    bundle: PathBuf,
    seccomp: Option<LinuxSeccomp>,
    devices: Option<Vec<LinuxDeviceCgroup>>,
    processes: Mutex<HashMap<u64, Arc<Process>>>,
    /// Execs share the files through which they are described and started.
    exec_lock: tokio::sync::Mutex<()>,
}

fn limit_of(resources: &LinuxResources) -> Option<i64> {
    resources.memory().as_ref()?.limit()
}

impl Container {
    /// Returns once the first process waits for `start`. On failure, leaves nothing behind.
    pub async fn create(pod: &Pod, request: &CreateRequest) -> Result<Self> {
        let mut spec: Spec = serde_json::from_slice(&request.spec).context("read the spec")?;
        let linux = spec.linux_mut().as_mut();
        let linux = linux.ok_or_else(|| Error::Invalid("the spec has no linux".into()))?;
        let resources = linux.resources().as_ref();
        let partition = if request.pause {
            pod.partition.clone()
        } else {
            let limit = memory_limit(resources.and_then(limit_of));
            Arc::new(Partition::for_container(&pod.partition, limit).context("make the partition")?)
        };
        let container = Self {
            pod: pod.number,
            cgroup: Cgroup::of_container(pod.number, request.container),
            partition,
            is_pause: request.pause,
            is_fenced: !request.in_privileged_pool,
            bundle: format!("/run/containers/{}", request.container).into(),
            seccomp: linux.seccomp().clone(),
            devices: resources.and_then(|resources| resources.devices().clone()),
            processes: Mutex::default(),
            exec_lock: tokio::sync::Mutex::default(),
        };
        linux.set_seccomp(None);
        linux
            .resources_mut()
            .iter_mut()
            .for_each(cgroup::avoid_swap);
        let _network = namespaces::prepare(linux, pod, request.pod_network).await?;
        linux.set_cgroups_path(Some(container.cgroup.name().into()));

        if let Err(error) = container.spawn_first(spec, request).await {
            container.remove().await?;
            return Err(error);
        }
        Ok(container)
    }

    fn root(&self) -> String {
        format!("{}/rootfs", self.bundle.display())
    }

    async fn spawn_first(&self, mut spec: Spec, request: &CreateRequest) -> Result<()> {
        let root = self.root();
        rootfs::mount(&request.rootfs, &root)?;
        let mut sub_paths = Vec::new();
        for tmpfs in request.tmpfs.iter().filter(|t| !t.sub_path.is_empty()) {
            let sub_path = SubPath::mount(self.pod, tmpfs, &self.bundle)?;
            if let Some(mount) = spec
                .mounts_mut()
                .iter_mut()
                .flatten()
                .nth(tmpfs.mount as usize)
            {
                mount.set_source(Some(sub_path.path.as_str().into()));
            }
            sub_paths.push(sub_path);
        }
        let sources = spec.mounts().iter().flatten();
        for source in sources.filter_map(|mount| mount.source().as_ref()?.to_str()) {
            if source.starts_with(&Share::Volumes.mount_point()) {
                shares::automount(source)?;
            }
        }
        for path in &request.automounts {
            // The host may have unmounted it since, or may have another mount over it.
            let _ = shares::automount(path);
        }
        let spec_root = spec.root_mut().get_or_insert_default();
        spec_root.set_path(root.as_str().into());

        let process = spec.process_mut().as_mut();
        let process = process.ok_or_else(|| Error::Invalid("the spec has no process".into()))?;
        rootfs::make_working_dir(&root, process.cwd())?;
        self.cgroup.make()?;
        let job = self.job(process, None)?;
        let saved = spec.save(self.bundle.join("config.json"));
        saved.context("save the spec")?;
        let first = Process::spawn(job, &self.partition, request.stdin).await?;
        self.processes().insert(0, Arc::new(first));
        self.reweigh_pod()?;
        Cgroup::of_pod(self.pod).limit_tasks()?;
        // Only the container's namespace has the root now, so it goes at exit, with its cache.
        shares::detach(&root)
    }

    fn job(&self, process: &mut oci::Process, exec: Option<Exec>) -> Result<Job> {
        Ok(Job {
            bundle: self.bundle.clone(),
            exec,
            fence: self.is_fenced.then_some(self.cgroup.id()?),
            console: (process.terminal() == Some(true)).then(|| self.bundle.join("console")),
            confinement: Confinement::take(process, self.seccomp.clone())?,
        })
    }

    pub fn start(&self) -> Result<()> {
        libcontainer::container::Container::load(helper::state_dir(&self.bundle))
            .and_then(|mut container| container.start())
            .context("start the container")
    }

    pub async fn exec(&self, request: &ExecRequest) -> Result<Arc<Process>> {
        let _one_at_a_time = self.exec_lock.lock().await;
        if self.process(0)?.has_exited() {
            return Err(Error::Refused("cannot exec in a stopped container".into()));
        }
        let mut spec = serde_json::from_slice(&request.process).context("read the process")?;
        let path = self.bundle.join("exec.json");
        let exec = Exec {
            process: path.clone(),
            cgroup: self.cgroup.child_for_exec(self.process(0)?.pid())?,
        };
        let job = self.job(&mut spec, Some(exec))?;
        let json = serde_json::to_vec(&spec).context("describe the process")?;
        fs::write(path, json).context("save the process")?;

        let spawned = Process::spawn(job, &self.partition, request.stdin).await;
        self.remove_exec_sockets();
        let process = Arc::new(spawned?);
        self.processes().insert(request.exec, process.clone());
        Ok(process)
    }

    /// libcontainer leaves them behind, and a probe is an exec every few seconds.
    fn remove_exec_sockets(&self) {
        let entries = fs::read_dir(helper::state_dir(&self.bundle));
        for entry in entries.into_iter().flatten().flatten() {
            if entry.file_name().to_string_lossy().starts_with("tenant-") {
                let _ = fs::remove_file(entry.path());
            }
        }
    }

    fn processes(&self) -> MutexGuard<'_, HashMap<u64, Arc<Process>>> {
        let processes = self.processes.lock();
        processes.unwrap_or_else(PoisonError::into_inner)
    }

    pub fn process(&self, exec: u64) -> Result<Arc<Process>> {
        let process = self.processes().get(&exec).cloned();
        process.ok_or_else(|| Error::NotFound(format!("no exec {exec}")))
    }

    pub fn remove_exec(&self, exec: u64) {
        self.processes().remove(&exec);
    }

    fn first_in_proc(&self, path: &str) -> Result<PathBuf> {
        Ok(format!("/proc/{}/{path}", self.process(0)?.pid()).into())
    }

    pub fn network(&self) -> Result<Namespace> {
        Namespace::open(&self.first_in_proc("ns/net")?).context("find the container's network")
    }

    /// A client pauses a container to commit it, so its files must all be on the host by then.
    pub async fn freeze(&self, frozen: bool) -> Result<()> {
        self.cgroup.freeze(frozen).await?;
        if frozen {
            let root = self.first_in_proc("root")?;
            let sync = || fs::File::open(root).and_then(|root| Ok(rustix::fs::syncfs(root)?));
            // The container is paused whatever comes of this.
            let _ = blocking(|| sync().context("sync the root")).await;
        }
        Ok(())
    }

    pub fn signal_all(&self, signal: u32) -> Result<()> {
        let pids = self.cgroup.pids()?;
        pids.iter().try_for_each(|pid| process::kill(*pid, signal))
    }

    pub fn ooms(&self) -> Result<Ooms> {
        let stat = self.partition.stat().context("read the partition")?;
        Ok(Ooms {
            kills: self.cgroup.oom_kills()?,
            vm_full: stat.host_ooms,
            ..Default::default()
        })
    }

    fn reweigh_pod(&self) -> Result<()> {
        Cgroup::of_pod(self.pod).weigh_as_its_children()
    }

    pub fn update(&self, resources: LinuxResources) -> Result<()> {
        self.apply(resources)?;
        self.reweigh_pod()
    }

    fn apply(&self, mut resources: LinuxResources) -> Result<()> {
        // Applying resources replaces the device filter, whether or not they have one.
        resources.set_devices(self.devices.clone());
        let Some(limit) = limit_of(&resources).filter(|_| !self.is_pause) else {
            return self.cgroup.apply(resources);
        };
        let before = self.partition.stat().context("read the partition")?;
        self.resize(memory_limit(Some(limit)), before.used())?;
        self.cgroup.apply(resources).inspect_err(|_| {
            let _ = self.partition.resize(before.limit());
        })
    }

    fn resize(&self, limit: Option<Size>, anonymous: Size) -> Result<()> {
        let in_use = self.cgroup.memory_in_use()?.max(anonymous);
        let wanted = limit.unwrap_or(Size::MAX);
        let too_low = || {
            Error::Refused(format!(
                "cannot lower the memory limit to {wanted}: {in_use} is in use"
            ))
        };
        if in_use > wanted {
            return Err(too_low());
        }
        match self.partition.resize(limit) {
            Err(error) if error.kind() == std::io::ErrorKind::ResourceBusy => Err(too_low()),
            result => result.context("resize the partition"),
        }
    }

    pub async fn remove(&self) -> Result<()> {
        self.cgroup.empty().await?;
        let _no_exec_is_starting = self.exec_lock.lock().await;
        self.cgroup.remove().await?;
        // The pod may have gone meanwhile.
        let _ = self.reweigh_pod();
        // Failing here keeps the removal below out of the container's files.
        shares::detach(&self.root())?;
        fs::remove_dir(self.root()).context("remove the root's mount point")?;
        fs::remove_dir_all(&self.bundle).context("remove the bundle")
    }
}
