//! The VMM. No other file knows that it is QEMU.

use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream as StdStream;
use std::time::Duration;

use qapi::futures::{QapiService, QmpStreamTokio};
use qapi::qmp;
use squeezy_protocol::Size;
use squeezy_protocol::guest::{PORT_NAME, Share};
use tokio::io::WriteHalf;
use tokio::net::UnixStream;
use tokio::process::Child;

use super::child::Launcher;
use super::console::Console;
use super::memory::{Backing, GuestMemory};
use crate::config::VmPlan;
use crate::error::{Context, Error, Result};

const QMP_TIMEOUT: Duration = Duration::from_secs(30);
const PARTITIONS: &str = "/machine/peripheral/partitions";

/// Expedited grace periods shorten each mount, cgroup change and new section of memory.
const KERNEL_ARGS: &str = "console=ttyS0 quiet panic=-1 no_timer_check tsc=reliable \
                           rcupdate.rcu_expedited=1 virtio_mem.partitions=1 netns.hide_init=1";

/// The other ends of what the VM's devices connect to.
pub struct Devices {
    pub agent: StdStream,
    pub tap: OwnedFd,
    pub shares: Vec<(Share, StdStream)>,
}

/// A VMM that is running but has not been spoken to yet.
pub struct Starting(UnixStream);

pub fn start(
    plan: &VmPlan,
    memory: &GuestMemory,
    devices: Devices,
    console: &Console,
) -> std::io::Result<(Child, Starting)> {
    let mut qemu = Arguments(Launcher::new(&plan.qemu));
    qemu.0
        .command
        .args(["-nodefaults", "-no-user-config", "-no-reboot"]);
    qemu.add("-display", "none");
    qemu.add(
        "-sandbox",
        "on,obsolete=deny,elevateprivileges=deny,spawn=deny",
    );
    qemu.add(
        "-machine",
        "q35,memory-backend=shared,smm=off,sata=off,smbus=off,vmport=off",
    );
    if plan.emulated {
        qemu.add("-accel", "tcg,tb-size=128");
        qemu.add("-cpu", "max,la57=off,phys-bits=46");
    } else {
        qemu.add("-accel", "kvm");
        qemu.add("-cpu", "host,host-phys-bits=on");
    }
    qemu.add("-smp", &plan.cpus.to_string());
    qemu.0.command.arg("-kernel").arg(&plan.kernel);
    qemu.0.command.arg("-initrd").arg(&plan.initrd);
    qemu.add("-append", KERNEL_ARGS);

    let (shared, partitions) = (memory.shared.size, memory.partitions.size);
    let most = shared + partitions;
    qemu.add(
        "-m",
        &format!("{}B,maxmem={}B", shared.bytes(), most.bytes()),
    );
    qemu.memory("shared", &memory.shared)?;
    qemu.memory("region", &memory.partitions)?;
    qemu.device("virtio-mem-pci,id=partitions,memdev=region,block-size=2M");
    qemu.device("virtio-balloon-pci,free-page-reporting=on");

    let tap = qemu.0.pass(devices.tap);
    qemu.add("-netdev", &format!("tap,id=trunk,fd={tap}"));
    // With no filters, it takes frames for every pod's address and tag.
    qemu.device("virtio-net-pci,netdev=trunk,romfile=,ctrl_rx=off,ctrl_rx_extra=off,ctrl_vlan=off");

    let (monitor, theirs) = StdStream::pair()?;
    qemu.socket("monitor", theirs);
    qemu.add("-mon", "chardev=monitor,mode=control");
    qemu.socket("console", console.writer()?.into());
    qemu.add("-serial", "chardev:console");
    qemu.socket("agent", devices.agent);
    qemu.device("virtio-serial-pci,max_ports=2");
    qemu.device(&format!("virtserialport,chardev=agent,name={PORT_NAME}"));
    for (share, socket) in devices.shares {
        let tag = share.tag();
        qemu.socket(tag, socket);
        qemu.device(&format!(
            "vhost-user-fs-pci,chardev={tag},tag={tag},queue-size=1024"
        ));
    }

    monitor.set_nonblocking(true)?;
    let monitor = Starting(UnixStream::from_std(monitor)?);
    Ok((qemu.0.spawn(console)?, monitor))
}

struct Arguments(Launcher);

impl Arguments {
    fn add(&mut self, option: &str, value: &str) {
        self.0.command.args([option, value]);
    }

    fn device(&mut self, device: &str) {
        self.add("-device", device);
    }

    fn socket(&mut self, id: &str, socket: StdStream) {
        let fd = self.0.pass(socket);
        self.add("-chardev", &format!("socket,id={id},fd={fd}"));
    }

    fn memory(&mut self, id: &str, backing: &Backing) -> std::io::Result<()> {
        let (fd, size) = (self.0.pass(backing.file.try_clone()?), backing.size.bytes());
        let options = format!("id={id},mem-path=/proc/self/fd/{fd},size={size}");
        self.add(
            "-object",
            &format!("memory-backend-file,share=on,align=2M,{options}"),
        );
        Ok(())
    }
}

impl Starting {
    pub async fn connect(self) -> Result<Vmm> {
        let stream = QmpStreamTokio::open(self.0).await.context("greet QEMU")?;
        let stream = stream.negotiate().await.context("negotiate with QEMU")?;
        Ok(Vmm(stream.spawn_tokio().0))
    }
}

pub struct Vmm(QapiService<QmpStreamTokio<WriteHalf<UnixStream>>>);

async fn in_time<T>(
    doing: &str,
    command: impl Future<Output = std::result::Result<T, qapi::ExecuteError>>,
) -> Result<T> {
    let answer = tokio::time::timeout(QMP_TIMEOUT, command).await;
    answer.context(doing)?.context(doing)
}

impl Vmm {
    /// Sets the most that the guest may have plugged.
    pub async fn grant(&self, size: Size) -> Result<()> {
        let command = self.0.execute(qmp::qom_set {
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
        let command = self.0.execute(qmp::qom_get {
            path: PARTITIONS.into(),
            property: property.into(),
        });
        let value = in_time("ask QEMU about memory", command).await?;
        let unexpected = || Error::Failed(format!("QEMU gave {value} as virtio-mem's {property}"));
        value.as_u64().ok_or_else(unexpected)
    }
}
