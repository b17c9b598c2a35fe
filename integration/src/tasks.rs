//! The parts of containerd's task API that `ctr` has no command for.

use std::path::Path;

use anyhow::{Context, Result};
use containerd_client::services::v1::tasks_client::TasksClient;
use containerd_client::services::v1::{GetRequest, UpdateTaskRequest, WaitRequest};
use containerd_client::tonic::{Request, transport::Channel};
use containerd_client::types::v1::Process;
use containerd_client::with_namespace;
use squeezy_protocol::Size;
use tokio::runtime::Runtime;

pub struct Tasks {
    runtime: Runtime,
    client: TasksClient<Channel>,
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
        let client = TasksClient::new(runtime.block_on(containerd_client::connect(socket))?);
        Ok(Self { runtime, client })
    }

    pub fn get(&mut self, id: &str) -> Result<Process> {
        let message = GetRequest {
            container_id: id.into(),
            ..Default::default()
        };
        let response = self.runtime.block_on(self.client.get(request(message)))?;
        response.into_inner().process.context("no process")
    }

    /// Returns the exit status.
    pub fn wait(&mut self, id: &str) -> Result<u32> {
        let message = WaitRequest {
            container_id: id.into(),
            ..Default::default()
        };
        Ok(self
            .runtime
            .block_on(self.client.wait(request(message)))?
            .into_inner()
            .exit_status)
    }

    pub fn set_limit(&mut self, id: &str, limit: Size) -> Result<()> {
        let resources = prost_types::Any {
            type_url: "types.containerd.io/opencontainers/runtime-spec/1/LinuxResources".into(),
            value: serde_json::json!({"memory": {"limit": limit}})
                .to_string()
                .into(),
        };
        let (container_id, resources) = (id.into(), Some(resources));
        let message = UpdateTaskRequest {
            container_id,
            resources,
            ..Default::default()
        };
        Ok(self
            .runtime
            .block_on(self.client.update(request(message)))
            .map(drop)?)
    }
}
