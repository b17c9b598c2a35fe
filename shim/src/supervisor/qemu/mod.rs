//! The VMM's command line. No other module knows that it is QEMU.

mod monitor;

use std::fs::File;
use std::io;
use std::os::fd::{OwnedFd, RawFd};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{UnixListener, UnixStream as StdStream};
use std::path::Path;

use nix::unistd::Gid;
use serde::{Deserialize, Serialize};
use squeezy_config::VmPlan;
use squeezy_protocol::Size;
use squeezy_protocol::guest::{EMULATED_VARIABLE, POD_TASKS_VARIABLE, PORT_NAME, Share};

pub use self::monitor::Vmm;
use super::child::{Confinement, Launcher, Surroundings};
use super::memory::{Backing, GuestMemory};
use super::process::ProcessId;
use crate::state::VmDir;

const MONITOR_SOCKET: &str = "vmm.sock";
const AGENT_SOCKET: &str = "agent.sock";

/// The log level lets warnings and their stacks reach the console. Expedited grace periods shorten
/// each mount, cgroup change and new section of memory.
const KERNEL_ARGS: &str = "console=ttyS0 loglevel=5 panic=-1 no_timer_check tsc=reliable \
                           rcupdate.rcu_expedited=1 virtio_mem.partitions=1 netns.hide_init=1 \
                           virtiofs.mount_once=1";

/// What the VM's devices connect to.
pub struct Devices {
    pub memory: GuestMemory,
    /// The namespace that the tap is in. QEMU runs there, where it can reach nothing.
    pub network: OwnedFd,
    pub tap: OwnedFd,
    pub shares: Vec<(Share, StdStream)>,
}

/// A VMM that is running.
#[derive(Serialize, Deserialize)]
pub struct Started {
    pub process: ProcessId,
    /// Its descriptors for the shared memory and the partitions.
    memory: (RawFd, RawFd),
}

/// The group that lets a user other than root open `/dev/kvm`.
fn kvm_group() -> io::Result<Gid> {
    let kvm = Path::new("/dev/kvm").metadata()?;
    if kvm.mode() & 0o060 != 0o060 {
        let cause = "QEMU does not run as root, so /dev/kvm must be open to its group";
        return Err(io::Error::other(cause));
    }
    Ok(Gid::from_raw(kvm.gid()))
}

/// Sizes the kernel's tables of TCP and UDP sockets as it would if it booted with all of `memory`.
/// The limits on orphans, on half-open connections and on TIME_WAIT follow from the first.
fn socket_tables(memory: Size) -> String {
    let tcp = (memory.bytes() / (128 << 10)).min(512 << 10);
    let udp = (memory.bytes() / (2 << 20)).min(64 << 10);
    format!("thash_entries={tcp} uhash_entries={udp}")
}

pub fn start(
    dir: &VmDir,
    plan: &VmPlan,
    devices: Devices,
    surroundings: &Surroundings,
) -> io::Result<Started> {
    let memory = devices.memory;
    let mut groups = Vec::new();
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
        // With a thread for each vCPU, one can fetch half of an instruction that another is
        // patching, which crashes a JVM.
        qemu.add("-accel", "tcg,thread=single,tb-size=128");
        // With ERMS the guest clears and copies by `rep movsb`, which is emulated a byte at a time.
        qemu.add("-cpu", "max,la57=off,erms=off,phys-bits=46");
    } else {
        groups.push(kvm_group()?);
        qemu.add("-accel", "kvm");
        qemu.add("-cpu", "host,host-phys-bits=on");
    }
    qemu.add("-smp", &plan.cpus.to_string());
    qemu.file("-kernel", &plan.kernel)?;
    qemu.file("-initrd", &plan.initrd)?;
    let (tasks, emulated) = (plan.pod_tasks(), plan.emulated);
    let tables = socket_tables(plan.max_memory());
    qemu.add(
        "-append",
        &format!(
            "{KERNEL_ARGS} {tables} {POD_TASKS_VARIABLE}={tasks} {EMULATED_VARIABLE}={emulated}"
        ),
    );

    let (shared, partitions) = (memory.shared.size, memory.partitions.size);
    let most = shared + partitions;
    qemu.add(
        "-m",
        &format!("{}B,maxmem={}B", shared.bytes(), most.bytes()),
    );
    let descriptors = (
        qemu.memory("shared", &memory.shared)?,
        qemu.memory("region", &memory.partitions)?,
    );
    qemu.device("virtio-mem-pci,id=partitions,memdev=region,block-size=2M");
    qemu.device("virtio-balloon-pci,free-page-reporting=on");

    let tap = qemu.0.pass(devices.tap);
    qemu.add("-netdev", &format!("tap,id=trunk,fd={tap}"));
    // With no filters, it takes frames for every pod's address and tag.
    qemu.device("virtio-net-pci,netdev=trunk,romfile=,ctrl_rx=off,ctrl_rx_extra=off,ctrl_vlan=off");

    qemu.listen("monitor", &dir.file(MONITOR_SOCKET))?;
    qemu.add("-qmp", "chardev:monitor");
    qemu.add("-chardev", "stdio,id=console,signal=off");
    qemu.add("-serial", "chardev:console");
    qemu.listen("agent", &dir.file(AGENT_SOCKET))?;
    qemu.device("virtio-serial-pci,max_ports=2");
    qemu.device(&format!("virtserialport,chardev=agent,name={PORT_NAME}"));
    for (share, socket) in devices.shares {
        let tag = share.tag();
        qemu.socket(tag, socket);
        qemu.device(&format!(
            "vhost-user-fs-pci,chardev={tag},tag={tag},queue-size=1024"
        ));
    }

    qemu.0.confinement = Some(Confinement {
        network: devices.network,
        groups,
        files: vec![memory.shared.file, memory.partitions.file],
    });
    Ok(Started {
        process: qemu.0.spawn(surroundings)?,
        memory: descriptors,
    })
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

    /// QEMU takes one supervisor after another there.
    fn listen(&mut self, id: &str, path: &Path) -> io::Result<()> {
        let fd = self.0.pass(UnixListener::bind(path)?);
        self.add(
            "-chardev",
            &format!("socket,id={id},fd={fd},server=on,wait=off"),
        );
        Ok(())
    }

    /// QEMU needs no way through the directories, but opens the file again as its own user.
    fn file(&mut self, option: &str, path: &Path) -> io::Result<()> {
        let file = File::open(path)?;
        if file.metadata()?.mode() & 0o004 == 0 {
            return Err(io::Error::other(format!(
                "{path:?} must be readable by all"
            )));
        }
        let fd = self.0.pass(file);
        self.add(option, &format!("/proc/self/fd/{fd}"));
        Ok(())
    }

    fn memory(&mut self, id: &str, backing: &Backing) -> io::Result<RawFd> {
        let (fd, size) = (self.0.pass(backing.file.try_clone()?), backing.size.bytes());
        let options = format!("id={id},mem-path=/proc/self/fd/{fd},size={size}");
        self.add(
            "-object",
            &format!("memory-backend-file,share=on,align=2M,{options}"),
        );
        Ok(fd)
    }
}
