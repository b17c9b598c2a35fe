//! Cloud Hypervisor's command line.

use std::fs::{self, File};
use std::io;
use std::os::unix::net::UnixListener;

use squeezy_config::VmPlan;
use squeezy_state::{VMM_SOCKET_DIR, VmDir};

use super::ZONE;
use crate::child::{Jail, Launcher, path_of};
use crate::vmm::{AGENT_SOCKET, MONITOR_SOCKET, Machine, Started, kvm_groups};

/// The lowest vsock address that a guest can have. It means nothing outside this VM.
const GUEST_ADDRESS: u32 = 3;

pub fn start(dir: &VmDir, plan: &VmPlan, machine: Machine) -> io::Result<Started> {
    let mut vmm = Launcher::new(&plan.vmm);
    vmm.add("--seccomp", "true");
    let api = vmm.pass(UnixListener::bind(dir.file(MONITOR_SOCKET))?);
    vmm.add("--api-socket", format!("fd={api}"));
    vmm.add("--cpus", format!("boot={},nested=off", plan.cpus));
    vmm.add_file("--kernel", &plan.kernel)?;
    vmm.add_file("--initramfs", &plan.initrd)?;
    vmm.add("--cmdline", machine.kernel_arguments);
    vmm.add("--serial", "tty");
    vmm.add("--console", "off");

    // Cloud Hypervisor takes a file for the boot memory, but makes its own memfd for virtio-mem.
    let (boot, region) = (machine.memory.boot, machine.memory.partitions.size);
    let boot_memory = vmm.pass(boot.file.try_clone()?);
    vmm.add("--memory", "size=0,hotplug_method=virtio-mem,thp=on");
    let (file, size, region) = (path_of(boot_memory), boot.size.bytes(), region.bytes());
    let zone = format!("id={ZONE},shared=on,file={file},size={size},hotplug_size={region}");
    vmm.add("--memory-zone", zone);
    vmm.add("--balloon", "size=0,free_page_reporting=on");

    let both_ways = 2 * machine.tap.queues.len();
    let queues = vmm.pass_all(machine.tap.queues).join(",");
    vmm.add("--net", format!("fd=[{queues}],num_queues={both_ways}"));
    vmm.command.arg("--fs");
    for (share, socket) in machine.shares {
        let (tag, socket) = (share.tag(), path_of(vmm.pass(socket)));
        (vmm.command).arg(format!("tag={tag},socket={socket},queue_size=1024"));
    }
    let disk = machine.sleep_disk.as_ref().map(File::try_clone);
    let sleep_disk = disk.transpose()?.map(|file| vmm.pass(file));
    if let Some(path) = sleep_disk.map(path_of) {
        vmm.add("--disk", format!("path={path},image_type=raw,direct=on"));
    }

    fs::create_dir(dir.file(VMM_SOCKET_DIR))?;
    let socket_dir = File::open(dir.file(VMM_SOCKET_DIR))?;
    let inside = path_of(vmm.pass(socket_dir.try_clone()?));
    let vsock = format!("cid={GUEST_ADDRESS},socket={inside}/{AGENT_SOCKET}");
    vmm.add("--vsock", vsock);

    let mut files = vec![boot.file, socket_dir];
    files.extend(machine.sleep_disk);
    vmm.jail = Some(Jail {
        network: machine.network,
        groups: kvm_groups()?,
        files,
    });
    Ok(Started {
        process: vmm.spawn(&machine.inherited)?,
        boot_memory,
        partition_memory: None,
        sleep_disk,
    })
}
