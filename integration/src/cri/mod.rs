//! Drives a [`Node`] through containerd's CRI plugin, as the kubelet does.

mod cgroups;
mod container;
mod history;
mod pod;
pub mod setup;
mod stream;

use std::future::Future;

use anyhow::{Result, anyhow, ensure};
use containerd_client::tonic::{self, transport::Channel};
pub use k8s_cri::v1 as api;
use k8s_cri::v1::runtime_service_client::RuntimeServiceClient;
use tokio::runtime::Runtime;

pub use self::cgroups::HostCgroup;
pub use self::container::{Container, ContainerSpec};
pub use self::history::History;
pub use self::pod::{Pod, PodSpec, publish};
pub use self::stream::Stream;
use crate::{Containerd, Node, TIMEOUT, eventually, together};

type Client = RuntimeServiceClient<Channel>;

pub struct Cri {
    client: Client,
    runtime: Runtime,
    pub node: Node,
}

impl Cri {
    pub fn start() -> Result<Self> {
        Self::new(Containerd::default())
    }

    pub fn new(mut containerd: Containerd) -> Result<Self> {
        containerd.cri.get_or_insert(setup::set_up);
        let node = Node::new(containerd, "")?;
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let runtime = runtime.enable_all().build()?;
        let channel = runtime.block_on(containerd_client::connect(node.path("containerd.sock")))?;
        let cri = Self {
            client: Client::new(channel.clone()).max_decoding_message_size(usize::MAX),
            runtime,
            node,
        };
        cri.wait_until_up()?;
        cri.node.import_image("k8s.io")?;

        let mut images = api::image_service_client::ImageServiceClient::new(channel);
        eventually(|| {
            let listed = images.list_images(api::ListImagesRequest::default());
            let listed = cri.runtime.block_on(listed)?.into_inner();
            ensure!(!listed.images.is_empty(), "CRI has not seen the image");
            Ok(())
        })?;
        Ok(cri)
    }

    pub fn wait_until_up(&self) -> Result<()> {
        let version = || self.call(async |mut c| c.version(api::VersionRequest::default()).await);
        eventually(version).map(drop)
    }

    pub fn call<T, F>(&self, call: impl FnOnce(Client) -> F) -> Result<T>
    where
        F: Future<Output = tonic::Result<tonic::Response<T>>>,
    {
        let in_time = async { tokio::time::timeout(TIMEOUT, call(self.client.clone())).await };
        let answer = self.runtime.block_on(in_time)?;
        let answer = answer.map_err(|status| anyhow!("{}", status.message()))?;
        Ok(answer.into_inner())
    }

    /// Describes a pod on Squeezy, in the namespace `default`, with a cgroup of its own and a PID
    /// namespace for each container.
    pub fn pod(&self, name: &str) -> PodSpec<'_> {
        PodSpec::new(self, name)
    }

    fn remove_pod(&self, id: &str) -> Result<()> {
        let pod_sandbox_id = id.to_string();
        let stop = api::StopPodSandboxRequest {
            pod_sandbox_id: pod_sandbox_id.clone(),
        };
        self.call(async |mut c| c.stop_pod_sandbox(stop).await)?;
        let remove = api::RemovePodSandboxRequest { pod_sandbox_id };
        self.call(async |mut c| c.remove_pod_sandbox(remove).await)?;
        Ok(())
    }

    pub fn remove_all_pods(&self) -> Result<()> {
        let all = api::ListPodSandboxRequest::default();
        let pods = self.call(async |mut c| c.list_pod_sandbox(all).await)?;
        let remove =
            |pods| together(pods, |pod: &api::PodSandbox| self.remove_pod(&pod.id)).map(drop);
        pods.items.chunks(8).try_for_each(remove)
    }
}

impl Drop for Cri {
    /// Namespaces, firewall rules and runc's cgroups would outlast the node.
    fn drop(&mut self) {
        if let Err(error) = self.remove_all_pods() {
            eprintln!("a pod could not be removed: {error}");
        }
    }
}
