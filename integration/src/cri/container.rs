//! A pod's container, before and after it is made.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::{Cri, Pod, Stream, api};
use crate::{IMAGE, Output, Size, TIMEOUT, eventually, within};

pub struct ContainerSpec<'a> {
    pod: &'a Pod<'a>,
    config: api::ContainerConfig,
}

impl<'a> ContainerSpec<'a> {
    pub(super) fn new(pod: &'a Pod<'a>, name: &str, script: &str) -> Self {
        let config = api::ContainerConfig {
            metadata: Some(api::ContainerMetadata {
                name: name.into(),
                attempt: 0,
            }),
            image: Some(api::ImageSpec {
                image: IMAGE.into(),
                ..Default::default()
            }),
            command: ["sh", "-c", script].map(String::from).into(),
            ..Default::default()
        };
        let pods = pod.config.linux.clone().and_then(|l| l.security_context);
        let namespaces = pods.and_then(|context| context.namespace_options);
        Self { pod, config }.security(|context| context.namespace_options = namespaces)
    }

    pub fn edit(mut self, edit: impl FnOnce(&mut api::ContainerConfig)) -> Self {
        edit(&mut self.config);
        self
    }

    pub fn security(self, edit: impl FnOnce(&mut api::LinuxContainerSecurityContext)) -> Self {
        self.edit(|config| {
            let linux = config.linux.get_or_insert_default();
            edit(linux.security_context.get_or_insert_default());
        })
    }

    pub fn resources(self, edit: impl FnOnce(&mut api::LinuxContainerResources)) -> Self {
        self.edit(|config| {
            let linux = config.linux.get_or_insert_default();
            edit(linux.resources.get_or_insert_default());
        })
    }

    pub fn limit(self, limit: Size) -> Self {
        self.resources(|resources| resources.memory_limit_in_bytes = limit.bytes().cast_signed())
    }

    pub fn add_capabilities(self, names: &[&str]) -> Self {
        self.security(|context| {
            let added = &mut context
                .capabilities
                .get_or_insert_default()
                .add_capabilities;
            added.extend(names.iter().map(ToString::to_string));
        })
    }

    fn with_mount(self, source: &Path, target: &str, readonly: bool) -> Self {
        self.edit(|config| {
            config.mounts.push(api::Mount {
                host_path: source.display().to_string(),
                container_path: target.into(),
                readonly,
                ..Default::default()
            });
        })
    }

    pub fn mount(self, source: &Path, target: &str) -> Self {
        self.with_mount(source, target, false)
    }

    pub fn mount_read_only(self, source: &Path, target: &str) -> Self {
        self.with_mount(source, target, true)
    }

    /// Lets it run the host's programs, such as `java` and `iptables`, from `/usr`.
    pub fn with_host_programs(self) -> Self {
        let etc = std::fs::read_dir("/etc").into_iter().flatten().flatten();
        let java = etc.filter(|entry| entry.file_name().to_string_lossy().starts_with("java-"));
        let mut dirs = Vec::from_iter(java.map(|entry| entry.path()));
        dirs.extend(["/usr", "/lib", "/lib64", "/etc/alternatives"].map(Into::into));
        let mount = |spec: Self, dir: std::path::PathBuf| {
            spec.mount_read_only(&dir, &dir.to_string_lossy())
        };
        dirs.into_iter().fold(self, mount).edit(|config| {
            let (key, value) = ("PATH".into(), "/bin:/usr/bin:/usr/sbin".into());
            config.envs.push(api::KeyValue { key, value });
        })
    }

    pub fn as_user(self, value: i64) -> Self {
        self.security(|context| context.run_as_user = Some(api::Int64Value { value }))
    }

    pub fn start(self) -> Result<Container<'a>> {
        let Self { pod, mut config } = self;
        let metadata = config.metadata.as_ref().context("no name")?;
        config.log_path = format!("{}.{}.log", metadata.name, metadata.attempt);
        let log_path = pod.path(&config.log_path);
        let create = api::CreateContainerRequest {
            pod_sandbox_id: pod.id.clone(),
            config: Some(config),
            sandbox_config: Some(pod.config.clone()),
        };
        let cri = pod.cri;
        let created = cri.call(async |mut c| c.create_container(create).await)?;
        let id = created.container_id;
        let start = api::StartContainerRequest {
            container_id: id.clone(),
        };
        cri.call(async |mut c| c.start_container(start).await)?;
        Ok(Container { cri, id, log_path })
    }

    /// Runs it to its end, which must be a good one, and returns its log.
    pub fn output(self) -> Result<String> {
        let container = self.start()?;
        let (status, log) = (container.wait()?, container.log()?);
        ensure!(status.exit_code == 0, "{}: {log}", status.exit_code);
        Ok(log)
    }
}

pub struct Container<'a> {
    cri: &'a Cri,
    pub id: String,
    pub log_path: PathBuf,
}

impl Container<'_> {
    pub fn status(&self) -> Result<api::ContainerStatus> {
        let request = api::ContainerStatusRequest {
            container_id: self.id.clone(),
            verbose: false,
        };
        let answer = (self.cri).call(async |mut c| c.container_status(request).await)?;
        answer.status.context("no status")
    }

    /// Returns the first status that says it has exited.
    pub fn wait(&self) -> Result<api::ContainerStatus> {
        self.wait_within(TIMEOUT)
    }

    pub fn wait_within(&self, timeout: Duration) -> Result<api::ContainerStatus> {
        within(timeout, || {
            let status = self.status()?;
            ensure!(status.state() == api::ContainerState::ContainerExited);
            Ok(status)
        })
    }

    /// Both streams, without CRI's prefixes.
    pub fn log(&self) -> Result<String> {
        let log = std::fs::read_to_string(&self.log_path)?;
        let lines = log.lines().filter_map(|line| line.splitn(4, ' ').nth(3));
        Ok(lines.collect::<Vec<_>>().join("\n"))
    }

    pub fn wait_for_log(&self, text: &str) -> Result<String> {
        eventually(|| {
            let log = self.log()?;
            ensure!(log.contains(text), "no {text:?} in {log:?}");
            Ok(log)
        })
    }

    pub fn reopen_log(&self) -> Result<()> {
        let container_id = self.id.clone();
        let request = api::ReopenContainerLogRequest { container_id };
        (self.cri).call(async |mut c| c.reopen_container_log(request).await)?;
        Ok(())
    }

    pub fn try_sh(&self, script: &str) -> Result<Output> {
        let request = api::ExecSyncRequest {
            container_id: self.id.clone(),
            cmd: ["sh", "-c", script].map(String::from).into(),
            timeout: 0,
        };
        let answer = self.cri.call(async |mut c| c.exec_sync(request).await)?;
        Ok(Output {
            code: answer.exit_code,
            stdout: String::from_utf8_lossy(&answer.stdout).into(),
            stderr: String::from_utf8_lossy(&answer.stderr).into(),
        })
    }

    pub fn sh(&self, script: &str) -> Result<String> {
        self.try_sh(script)?.success()
    }

    pub fn exec(&self, script: &str, tty: bool) -> Result<Stream> {
        let request = api::ExecRequest {
            container_id: self.id.clone(),
            cmd: ["sh", "-c", script].map(String::from).into(),
            tty,
            stdin: true,
            stdout: true,
            stderr: !tty,
        };
        Stream::open(&self.cri.call(async |mut c| c.exec(request).await)?.url)
    }

    pub fn attach(&self, tty: bool) -> Result<Stream> {
        let request = api::AttachRequest {
            container_id: self.id.clone(),
            tty,
            stdin: true,
            stdout: true,
            stderr: !tty,
        };
        Stream::open(&self.cri.call(async |mut c| c.attach(request).await)?.url)
    }

    pub fn stats(&self) -> Result<api::ContainerStats> {
        let container_id = self.id.clone();
        let request = api::ContainerStatsRequest { container_id };
        let answer = (self.cri).call(async |mut c| c.container_stats(request).await)?;
        answer.stats.context("no stats")
    }

    pub fn set_limit(&self, limit: Size) -> Result<()> {
        self.update(|resources| resources.memory_limit_in_bytes = limit.bytes().cast_signed())
    }

    pub fn update(&self, edit: impl FnOnce(&mut api::LinuxContainerResources)) -> Result<()> {
        let mut resources = api::LinuxContainerResources::default();
        edit(&mut resources);
        let request = api::UpdateContainerResourcesRequest {
            container_id: self.id.clone(),
            linux: Some(resources),
            ..Default::default()
        };
        (self.cri).call(async |mut c| c.update_container_resources(request).await)?;
        Ok(())
    }

    /// Stops it at once, by SIGKILL.
    pub fn stop(&self) -> Result<()> {
        self.stop_within(0)
    }

    /// Stops it by SIGTERM, and by SIGKILL after that many seconds.
    pub fn stop_within(&self, timeout: i64) -> Result<()> {
        let request = api::StopContainerRequest {
            container_id: self.id.clone(),
            timeout,
        };
        (self.cri).call(async |mut c| c.stop_container(request).await)?;
        Ok(())
    }
}
