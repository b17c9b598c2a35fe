//! The parts of containerd's API that `ctr` has no command for, or no separate one.

use std::path::Path;

use anyhow::{Context, Result};
use containerd_client::services::v1::containers_client::ContainersClient;
use containerd_client::services::v1::snapshots::MountsRequest;
use containerd_client::services::v1::snapshots::snapshots_client::SnapshotsClient;
use containerd_client::services::v1::tasks_client::TasksClient;
use containerd_client::services::v1::{
    CreateTaskRequest, GetContainerRequest, GetRequest, KillRequest, StartRequest,
    UpdateContainerRequest, UpdateTaskRequest, WaitRequest,
};
use containerd_client::tonic::transport::Channel;
use containerd_client::tonic::{self, Request, Response};
use containerd_client::types::Mount;
use containerd_client::types::v1::Process;
use containerd_client::with_namespace;
use nix::sys::signal::Signal;
use serde_json::Value;
use squeezy_util::Size;
use tokio::runtime::Runtime;

pub struct Tasks {
    runtime: Runtime,
    channel: Channel,
}

fn request<T>(message: T) -> Request<T> {
    let mut request = with_namespace!(message, "default");
    request.set_timeout(crate::TIMEOUT);
    request
}

impl Tasks {
    pub fn connect(socket: &Path) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        let channel = runtime.block_on(containerd_client::connect(socket))?;
        Ok(Self { runtime, channel })
    }

    fn finish<T>(&self, call: impl Future<Output = tonic::Result<Response<T>>>) -> Result<T> {
        Ok(self.runtime.block_on(call)?.into_inner())
    }

    /// An error is the call's [`tonic::Status`].
    pub fn call<M, T>(
        &self,
        message: M,
        call: impl AsyncFnOnce(&mut TasksClient<Channel>, Request<M>) -> tonic::Result<Response<T>>,
    ) -> Result<T> {
        self.finish(call(
            &mut TasksClient::new(self.channel.clone()),
            request(message),
        ))
    }

    /// Changes the OCI spec of a container that has no task yet.
    pub fn edit_spec(&self, id: &str, edit: impl FnOnce(&mut Value)) -> Result<()> {
        let mut client = ContainersClient::new(self.channel.clone());
        let found = self.finish(client.get(request(GetContainerRequest { id: id.into() })))?;
        let mut container = found.container.context("no container")?;
        let json = &mut container.spec.as_mut().context("no spec")?.value;
        let mut spec = serde_json::from_slice(json)?;
        edit(&mut spec);
        *json = serde_json::to_vec(&spec)?;
        let message = UpdateContainerRequest {
            container: Some(container),
            update_mask: None,
        };
        self.finish(client.update(request(message))).map(drop)
    }

    /// Makes a container's task, with its output going to `log`. Returns its pid.
    pub fn create(&self, id: &str, log: &Path) -> Result<u32> {
        let log = format!("file://{}", log.display());
        let streams = CreateTaskRequest {
            stdout: log.clone(),
            stderr: log,
            ..Default::default()
        };
        self.create_with(id, streams)
    }

    /// The mounts of a container's snapshot.
    pub fn snapshot(&self, id: &str) -> Result<Vec<Mount>> {
        let mounts = request(MountsRequest {
            snapshotter: "overlayfs".into(),
            key: id.into(),
        });
        let mounts = self.finish(SnapshotsClient::new(self.channel.clone()).mounts(mounts))?;
        Ok(mounts.mounts)
    }

    /// Makes a task with the streams of `message`, and with its root if it has one.
    pub fn create_with(&self, id: &str, mut message: CreateTaskRequest) -> Result<u32> {
        message.container_id = id.into();
        if message.rootfs.is_empty() {
            message.rootfs = self.snapshot(id)?;
        }
        Ok(self.call(message, async |c, m| c.create(m).await)?.pid)
    }

    pub fn start(&self, id: &str) -> Result<()> {
        let message = StartRequest {
            container_id: id.into(),
            ..Default::default()
        };
        self.call(message, async |c, m| c.start(m).await).map(drop)
    }

    /// Sends SIGKILL.
    pub fn kill(&self, id: &str) -> Result<()> {
        self.signal(id, Signal::SIGKILL)
    }

    pub fn signal(&self, id: &str, signal: Signal) -> Result<()> {
        let message = KillRequest {
            container_id: id.into(),
            signal: signal as u32,
            ..Default::default()
        };
        self.call(message, async |c, m| c.kill(m).await).map(drop)
    }

    pub fn get(&self, id: &str) -> Result<Process> {
        let message = GetRequest {
            container_id: id.into(),
            ..Default::default()
        };
        let answer = self.call(message, async |c, m| c.get(m).await)?;
        answer.process.context("no process")
    }

    /// The pid of a container's shim, which is the parent of its own.
    pub fn shim(&self, id: &str) -> Result<i32> {
        let own = procfs::process::Process::new(self.get(id)?.pid.try_into()?)?;
        Ok(own.stat()?.ppid)
    }

    /// Returns the exit status.
    pub fn wait(&self, id: &str) -> Result<u32> {
        let message = WaitRequest {
            container_id: id.into(),
            ..Default::default()
        };
        Ok(self
            .call(message, async |c, m| c.wait(m).await)?
            .exit_status)
    }

    pub fn set_limit(&self, id: &str, limit: Size) -> Result<()> {
        self.update(id, &serde_json::json!({"memory": {"limit": limit}}))
    }

    /// Changes a task's limits. `resources` is like an OCI spec's `linux.resources`.
    pub fn update(&self, id: &str, resources: &Value) -> Result<()> {
        let resources = prost_types::Any {
            type_url: "types.containerd.io/opencontainers/runtime-spec/1/LinuxResources".into(),
            value: resources.to_string().into(),
        };
        let message = UpdateTaskRequest {
            container_id: id.into(),
            resources: Some(resources),
            ..Default::default()
        };
        self.call(message, async |c, m| c.update(m).await).map(drop)
    }
}
