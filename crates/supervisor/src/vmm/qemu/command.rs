//! QEMU's command line.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::{UnixListener, UnixStream as StdStream};
use std::path::Path;

use squeezy_config::VmPlan;
use squeezy_protocol::guest::PORT_NAME;
use squeezy_state::VmDir;

use crate::child::{Jail, Launcher, path_of};
use crate::memory::Backing;
use crate::network::Tap;
use crate::vmm::{AGENT_SOCKET, MONITOR_SOCKET, Machine, Started, kvm_groups};

/// The virtio-mem property, new in QEMU 8.2, by which KVM maps only the parts of the region that
/// have a plugged block. KVM keeps metadata for all memory that it maps.
pub const DYNAMIC_SLOTS: &str = "dynamic-memslots";

pub fn start(
    dir: &VmDir,
    plan: &VmPlan,
    machine: Machine,
    has_dynamic_slots: bool,
) -> io::Result<Started> {
    let memory = machine.memory;
    let mut groups = Vec::new();
    let mut qemu = Launcher::new(&plan.vmm);
    (qemu.command).args(["-nodefaults", "-no-user-config", "-no-reboot"]);
    qemu.add("-display", "none");
    let sandbox = "on,obsolete=deny,elevateprivileges=deny,spawn=deny";
    qemu.add("-sandbox", sandbox);
    let board = "q35,memory-backend=shared,smm=off,sata=off,smbus=off,vmport=off";
    qemu.add("-machine", board);
    if plan.emulated {
        // With a thread for each vCPU, one can fetch half of an instruction that another is
        // patching, which crashes a JVM.
        qemu.add("-accel", "tcg,thread=single,tb-size=128");
        // With ERMS the guest clears and copies by `rep movsb`, which is emulated a byte at a time.
        qemu.add("-cpu", "max,la57=off,erms=off,phys-bits=46");
    } else {
        groups = kvm_groups()?;
        qemu.add("-accel", "kvm");
        qemu.add("-cpu", "host,host-phys-bits=on");
    }
    qemu.add("-smp", plan.cpus.to_string());
    qemu.add_file("-kernel", &plan.kernel)?;
    qemu.add_file("-initrd", &plan.initrd)?;
    qemu.add("-append", machine.kernel_arguments);

    let (boot, partitions) = (memory.boot.size, memory.partitions.size);
    let most = boot + partitions;
    qemu.add("-m", format!("{}B,maxmem={}B", boot.bytes(), most.bytes()));
    let boot_memory = add_memory(&mut qemu, "shared", &memory.boot)?;
    let partition_memory = add_memory(&mut qemu, "region", &memory.partitions)?;
    qemu.add("-device", "virtio-balloon-pci,free-page-reporting=on");
    qemu.add("-device", "virtio-rng-pci");
    add_trunk(&mut qemu, machine.tap);
    let sleep_disk = (machine.sleep_disk.as_ref()).map(|file| add_disk(&mut qemu, file));
    let sleep_disk = sleep_disk.transpose()?;

    add_listener(&mut qemu, "monitor", &dir.file(MONITOR_SOCKET))?;
    qemu.add("-qmp", "chardev:monitor");
    qemu.add("-chardev", "stdio,id=console,signal=off");
    qemu.add("-serial", "chardev:console");
    add_listener(&mut qemu, "agent", &dir.file(AGENT_SOCKET))?;
    qemu.add("-device", "virtio-serial-pci,max_ports=2");
    let port = format!("virtserialport,chardev=agent,name={PORT_NAME}");
    qemu.add("-device", port);
    for (share, socket) in machine.shares {
        let tag = share.tag();
        let fd = qemu.pass(StdStream::connect(path_of(socket.as_raw_fd()))?);
        qemu.add("-chardev", format!("socket,id={tag},fd={fd}"));
        let device = format!("vhost-user-fs-pci,chardev={tag},tag={tag},queue-size=1024");
        qemu.add("-device", device);
    }

    // virtio-mem comes last, since it takes as many memory slots as the earlier devices support.
    let mut partitions = String::from("virtio-mem-pci,id=partitions,memdev=region,block-size=2M");
    if has_dynamic_slots {
        partitions += &format!(",{DYNAMIC_SLOTS}=on");
    }
    qemu.add("-device", partitions);

    let mut files = vec![memory.boot.file, memory.partitions.file];
    files.extend(machine.sleep_disk);
    qemu.jail = Some(Jail {
        network: machine.network,
        groups,
        files,
    });
    Ok(Started {
        process: qemu.spawn(&machine.inherited)?,
        boot_memory,
        partition_memory: Some(partition_memory),
        sleep_disk,
    })
}

fn add_trunk(qemu: &mut Launcher, Tap { queues, workers }: Tap) {
    // With no receive filters, the device takes frames for every pod's address and VLAN tag.
    let mut device = String::from(
        "virtio-net-pci,netdev=trunk,romfile=,ctrl_rx=off,ctrl_rx_extra=off,ctrl_vlan=off",
    );
    if queues.len() > 1 {
        // An interrupt for each direction of each queue, and two for the device itself.
        device += &format!(",mq=on,vectors={}", 2 * queues.len() + 2);
    }
    let mut tap = format!("tap,id=trunk,fds={}", qemu.pass_all(queues).join(":"));
    if !workers.is_empty() {
        tap += &format!(",vhost=on,vhostfds={}", qemu.pass_all(workers).join(":"));
    }
    qemu.add("-netdev", tap);
    qemu.add("-device", device);
}

/// Adds a socket on which QEMU accepts one supervisor after another.
fn add_listener(qemu: &mut Launcher, id: &str, path: &Path) -> io::Result<()> {
    let fd = qemu.pass(UnixListener::bind(path)?);
    let chardev = format!("socket,id={id},fd={fd},server=on,wait=off");
    qemu.add("-chardev", chardev);
    Ok(())
}

/// Adds a disk whose errors go to the guest. By default, a full host would pause the VM.
fn add_disk(qemu: &mut Launcher, file: &File) -> io::Result<RawFd> {
    let fd = qemu.pass(file.try_clone()?);
    let (path, options) = (path_of(fd), "cache.direct=on,discard=unmap,locking=off");
    let blockdev = format!("driver=file,node-name=disk,filename={path},{options}");
    qemu.add("-blockdev", blockdev);
    let device = "virtio-blk-pci,drive=disk,num-queues=1,werror=report,rerror=report";
    qemu.add("-device", device);
    Ok(fd)
}

fn add_memory(qemu: &mut Launcher, id: &str, backing: &Backing) -> io::Result<RawFd> {
    let (fd, size) = (qemu.pass(backing.file.try_clone()?), backing.size.bytes());
    let options = format!("id={id},mem-path={},size={size}", path_of(fd));
    let object = format!("memory-backend-file,share=on,align=2M,{options}");
    qemu.add("-object", object);
    Ok(fd)
}
