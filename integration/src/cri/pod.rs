//! A pod, before and after it is made.

use std::fs;
use std::net::IpAddr;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::{ContainerSpec, Cri, HostCgroup, Stream, api};
use crate::Size;

fn cgroup_of(config: &api::PodSandboxConfig) -> HostCgroup {
    HostCgroup(config.linux.clone().unwrap_or_default().cgroup_parent)
}

/// Writes a version of a ConfigMap's or a Secret's volume as the kubelet does: in a new directory,
/// to which it then swaps the link `..data`. Versions count from 1, and the one file is `key`.
pub fn publish(dir: &Path, version: u32) -> Result<()> {
    let new = format!("..v{version}");
    fs::create_dir(dir.join(&new))?;
    let file = dir.join(&new).join("key");
    fs::write(&file, format!("value {version}\n"))?;
    fs::set_permissions(file, fs::Permissions::from_mode(0o640))?;
    symlink(new, dir.join("..data_tmp"))?;
    fs::rename(dir.join("..data_tmp"), dir.join("..data"))?;
    match version {
        1 => symlink("..data/key", dir.join("key"))?,
        _ => fs::remove_dir_all(dir.join(format!("..v{}", version - 1)))?,
    }
    Ok(())
}

pub struct PodSpec<'a> {
    cri: &'a Cri,
    handler: &'static str,
    config: api::PodSandboxConfig,
}

impl<'a> PodSpec<'a> {
    pub(super) fn new(cri: &'a Cri, name: &str) -> Self {
        let config = api::PodSandboxConfig {
            metadata: Some(api::PodSandboxMetadata {
                name: name.into(),
                uid: name.into(),
                namespace: "default".into(),
                attempt: 0,
            }),
            hostname: name.into(),
            log_directory: cri.node.path(name).display().to_string(),
            ..Default::default()
        };
        let handler = "squeezy";
        let spec = Self {
            cri,
            handler,
            config,
        };
        let spec = spec.in_cgroup(&format!("/kubepods/burstable/pod{name}"));
        spec.namespaces(|options| options.set_pid(api::NamespaceMode::Container))
    }

    pub fn edit(mut self, edit: impl FnOnce(&mut api::PodSandboxConfig)) -> Self {
        edit(&mut self.config);
        self
    }

    pub fn security(self, edit: impl FnOnce(&mut api::LinuxSandboxSecurityContext)) -> Self {
        self.edit(|config| {
            let linux = config.linux.get_or_insert_default();
            edit(linux.security_context.get_or_insert_default());
        })
    }

    pub fn namespaces(self, edit: impl FnOnce(&mut api::NamespaceOption)) -> Self {
        self.security(|context| edit(context.namespace_options.get_or_insert_default()))
    }

    pub fn annotation(self, key: &str, value: &str) -> Self {
        self.edit(|config| drop(config.annotations.insert(key.into(), value.into())))
    }

    pub fn in_namespace(self, namespace: &str) -> Self {
        self.edit(|config| config.metadata.get_or_insert_default().namespace = namespace.into())
    }

    /// Sets the pod's own cgroup. With an empty path it has none.
    pub fn in_cgroup(self, path: &str) -> Self {
        self.edit(|config| config.linux.get_or_insert_default().cgroup_parent = path.into())
    }

    /// Gives the pod's cgroup a memory limit before the pod is made, as the kubelet does.
    pub fn limit(self, limit: Size) -> Result<Self> {
        cgroup_of(&self.config).set_limit(limit).map(|()| self)
    }

    /// `squeezy` or `runc`.
    pub fn on(self, handler: &'static str) -> Self {
        Self { handler, ..self }
    }

    pub fn run(self) -> Result<Pod<'a>> {
        let Self { cri, config, .. } = self;
        fs::create_dir_all(&config.log_directory)?;
        let request = api::RunPodSandboxRequest {
            config: Some(config.clone()),
            runtime_handler: self.handler.into(),
        };
        let id = cri.call(async |mut c| c.run_pod_sandbox(request).await)?;
        let id = id.pod_sandbox_id;
        Ok(Pod { cri, id, config })
    }
}

pub struct Pod<'a> {
    pub(super) cri: &'a Cri,
    pub id: String,
    pub(super) config: api::PodSandboxConfig,
}

impl Pod<'_> {
    /// Runs a shell script.
    pub fn container(&self, name: &str, script: &str) -> ContainerSpec<'_> {
        ContainerSpec::new(self, name, script)
    }

    pub fn cgroup(&self) -> HostCgroup {
        cgroup_of(&self.config)
    }

    pub fn shim(&self) -> Result<i32> {
        let mut all = crate::host::squeezy_processes().into_iter();
        let shim = all.find(|(_, command)| command.contains(&self.id));
        Ok(shim.context("the pod has no shim")?.0)
    }

    fn status(&self) -> Result<api::PodSandboxStatus> {
        let request = api::PodSandboxStatusRequest {
            pod_sandbox_id: self.id.clone(),
            verbose: false,
        };
        let answer = (self.cri).call(async |mut c| c.pod_sandbox_status(request).await)?;
        answer.status.context("no status")
    }

    pub fn is_ready(&self) -> Result<bool> {
        Ok(self.status()?.state() == api::PodSandboxState::SandboxReady)
    }

    /// IPv4, then IPv6.
    pub fn addresses(&self) -> Result<[IpAddr; 2]> {
        let network = self.status()?.network.context("the pod has no network")?;
        let v6 = network.additional_ips.first().context("no IPv6")?;
        Ok([network.ip.parse()?, v6.ip.parse()?])
    }

    /// The pod's directory, as the kubelet has one.
    pub fn path(&self, inner: &str) -> PathBuf {
        PathBuf::from(&self.config.log_directory).join(inner)
    }

    /// Makes a volume's directory where the kubelet would.
    pub fn volume(&self, plugin: &str, name: &str) -> Result<PathBuf> {
        let path = self.path(&format!("volumes/kubernetes.io~{plugin}/{name}"));
        fs::create_dir_all(&path)?;
        Ok(path)
    }

    /// Mounts a directory of a volume where the kubelet would, for a container's subPath.
    pub fn sub_path(&self, volume: &Path, inner: &str, container: &str) -> Result<PathBuf> {
        let name = volume.file_name().context("no volume")?.display();
        let target = self.path(&format!("volume-subpaths/{name}/{container}/0"));
        fs::create_dir_all(&target)?;
        fs::create_dir_all(volume.join(inner))?;
        rustix::mount::mount_bind(volume.join(inner), &target)?;
        Ok(target)
    }

    pub fn port_forward(&self, port: u16) -> Result<Stream> {
        let request = api::PortForwardRequest {
            pod_sandbox_id: self.id.clone(),
            port: vec![port.into()],
        };
        let answer = (self.cri).call(async |mut c| c.port_forward(request).await)?;
        let mut stream = Stream::open(&answer.url)?;
        // Each channel starts with the port's number.
        stream.read(0, 2)?;
        Ok(stream)
    }

    pub fn remove(self) -> Result<()> {
        self.cri.remove_pod(&self.id)
    }
}
