//! A VMM that is running, through QMP.

use std::path::PathBuf;
use std::time::Duration;

use qapi::futures::{QapiService, QmpStreamTokio};
use qapi::qmp;
use squeezy_protocol::Size;
use tokio::io::WriteHalf;
use tokio::net::UnixStream;

use super::{AGENT_SOCKET, MONITOR_SOCKET, Started};
use crate::error::{Context, Error, Result};
use crate::state::VmDir;

const QMP_TIMEOUT: Duration = Duration::from_secs(30);
const CONNECT_ATTEMPTS: usize = 5;
const PARTITIONS: &str = "/machine/peripheral/partitions";

type Monitor = QapiService<QmpStreamTokio<WriteHalf<UnixStream>>>;

pub struct Vmm {
    monitor: Monitor,
    started: Started,
}

async fn in_time<T>(
    doing: &str,
    command: impl Future<Output = std::result::Result<T, qapi::ExecuteError>>,
) -> Result<T> {
    let answer = tokio::time::timeout(QMP_TIMEOUT, command).await;
    answer.context(doing)?.context(doing)
}

async fn open(dir: &VmDir) -> Result<Monitor> {
    let stream = UnixStream::connect(dir.file(MONITOR_SOCKET)).await;
    let stream = QmpStreamTokio::open(stream.context("connect to QEMU")?).await;
    let stream = stream.context("greet QEMU")?.negotiate().await;
    Ok(stream.context("negotiate with QEMU")?.spawn_tokio().0)
}

impl Vmm {
    /// What QEMU had for the last supervisor may come before its greeting, and spoil an attempt.
    pub async fn connect(dir: &VmDir, started: Started) -> Result<Self> {
        let mut attempts = 1;
        loop {
            match open(dir).await {
                Err(_) if attempts < CONNECT_ATTEMPTS => attempts += 1,
                monitor => return monitor.map(|monitor| Self { monitor, started }),
            }
        }
    }

    /// Waits until the agent has closed its port, and so has dropped an earlier connection.
    pub async fn connect_to_agent(&self, dir: &VmDir) -> Result<UnixStream> {
        loop {
            let devices = self.monitor.execute(qmp::query_chardev {});
            let devices = in_time("ask QEMU about the agent's port", devices).await?;
            if devices
                .iter()
                .any(|d| d.label == "agent" && !d.frontend_open)
            {
                let stream = UnixStream::connect(dir.file(AGENT_SOCKET)).await;
                return stream.context("connect to the agent's port");
            }
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }

    pub fn pid(&self) -> u32 {
        self.started.process.pid
    }

    pub fn network_namespace(&self) -> PathBuf {
        format!("/proc/{}/ns/net", self.pid()).into()
    }

    /// Those behind the shared memory and the partitions.
    pub fn memory_files(&self) -> (PathBuf, PathBuf) {
        let path = |fd| format!("/proc/{}/fd/{fd}", self.pid()).into();
        (path(self.started.memory.0), path(self.started.memory.1))
    }

    /// Sets the most that the guest may have plugged.
    pub async fn grant(&self, size: Size) -> Result<()> {
        let command = self.monitor.execute(qmp::qom_set {
            path: PARTITIONS.into(),
            property: "requested-size".into(),
            value: size.bytes().into(),
        });
        in_time("have QEMU grant memory", command).await.map(drop)
    }

    pub async fn plugged(&self) -> Result<Size> {
        self.read("size").await.map(Size::new)
    }

    /// Where the partitions' region starts in the guest's physical memory.
    pub async fn partitions_address(&self) -> Result<u64> {
        self.read("memaddr").await
    }

    async fn read(&self, property: &str) -> Result<u64> {
        let command = self.monitor.execute(qmp::qom_get {
            path: PARTITIONS.into(),
            property: property.into(),
        });
        let value = in_time("ask QEMU about memory", command).await?;
        let unexpected = || Error::Failed(format!("QEMU gave {value} as virtio-mem's {property}"));
        value.as_u64().ok_or_else(unexpected)
    }
}
