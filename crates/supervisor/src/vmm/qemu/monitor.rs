//! Controls a running QEMU through QMP.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use qapi::futures::{QapiService, QmpStreamTokio};
use qapi::qmp;
use squeezy_config::VmmKind;
use squeezy_error::{Context, Error, Result};
use squeezy_state::VmDir;
use squeezy_util::Size;
use tokio::io::WriteHalf;
use tokio::net::UnixStream;
use tokio::sync::Mutex;

use crate::vmm::{AGENT_SOCKET, MONITOR_SOCKET, Monitor, finish_in_time};

const CONNECT_ATTEMPTS: usize = 5;
const PARTITIONS: &str = "/machine/peripheral/partitions";

type Service = QapiService<QmpStreamTokio<WriteHalf<UnixStream>>>;

pub struct Qmp {
    /// The lock is fair, so commands are sent in the order that they were given.
    service: Arc<Mutex<Service>>,
    dir: VmDir,
}

async fn open(dir: &VmDir) -> Result<Service> {
    let stream = UnixStream::connect(dir.file(MONITOR_SOCKET)).await;
    let stream = QmpStreamTokio::open(stream.context("connect to QEMU")?).await;
    let stream = stream.context("greet QEMU")?.negotiate().await;
    Ok(stream.context("negotiate with QEMU")?.spawn_tokio().0)
}

impl Qmp {
    /// Tries a few times, since output meant for the last supervisor may precede QEMU's greeting.
    pub async fn connect(dir: &VmDir) -> Result<Self> {
        let mut service = open(dir).await;
        for _ in 1..CONNECT_ATTEMPTS {
            if service.is_err() {
                service = open(dir).await;
            }
        }
        Ok(Self {
            service: Arc::new(Mutex::new(service?)),
            dir: dir.clone(),
        })
    }

    /// Runs a command in its own task, since qapi closes the connection if its future is dropped.
    async fn execute<C>(&self, doing: &str, command: C) -> Result<C::Ok>
    where
        C: qmp::QmpCommand + Send + 'static,
        C::Ok: Send + 'static,
    {
        let service = self.service.clone();
        let work = async move { service.lock().await.execute(command).await };
        finish_in_time(VmmKind::Qemu, doing, work).await
    }

    async fn read(&self, property: &str) -> Result<u64> {
        let command = qmp::qom_get {
            path: PARTITIONS.into(),
            property: property.into(),
        };
        let value = self.execute("ask QEMU about memory", command).await?;
        let unexpected = || Error::Failed(format!("QEMU gave {value} as virtio-mem's {property}"));
        value.as_u64().ok_or_else(unexpected)
    }
}

#[async_trait]
impl Monitor for Qmp {
    async fn connect_to_agent(&self) -> Result<UnixStream> {
        loop {
            let doing = "ask QEMU about the agent's port";
            let devices = self.execute(doing, qmp::query_chardev {}).await?;
            let is_closed = |d: &qmp::ChardevInfo| d.label == "agent" && !d.frontend_open;
            if devices.iter().any(is_closed) {
                let stream = UnixStream::connect(self.dir.file(AGENT_SOCKET)).await;
                return stream.context("connect to the agent's port");
            }
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }

    async fn grant(&self, size: Size) -> Result<()> {
        let command = qmp::qom_set {
            path: PARTITIONS.into(),
            property: "requested-size".into(),
            value: size.bytes().into(),
        };
        self.execute("have QEMU grant memory", command).await?;
        Ok(())
    }

    async fn granted(&self) -> Result<Size> {
        self.read("requested-size").await.map(Size::new)
    }

    async fn plugged(&self) -> Result<Size> {
        self.read("size").await.map(Size::new)
    }

    async fn partitions_address(&self) -> Result<u64> {
        self.read("memaddr").await
    }
}
