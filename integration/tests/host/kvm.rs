//! What a VM gets from KVM and from a newer VMM.

use std::fs;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use squeezy_integration::vmm::{self, VmmKind};
use squeezy_integration::{
    Node, Output, Session, Size, TIMEOUT, eventually, host, on_host, within,
};

use crate::node;

fn number(text: String) -> Result<u64> {
    text.parse().with_context(|| format!("read {text:?}"))
}

#[test]
fn the_guest_sees_its_clock_and_its_stolen_time() -> Result<()> {
    let node = node("")?;
    node.run("a").detach(&[])?;
    assert!(!node.vm()?.emulated);
    let read = |script| node.exec("a", script)?.success();
    let clock = read("cat /sys/devices/system/clocksource/*/available_clocksource")?;
    assert!(clock.contains("kvm-clock"), "{clock}");
    eventually(|| {
        ensure!(number(read("awk '/^cpu / { print $9 }' /proc/stat")?)? > 0);
        Ok(())
    })
}

/// How many mappings of the partitions' file the file servers have, which follow the memory slots.
fn slots() -> Result<u64> {
    number(on_host(
        "pid=$(pgrep -n ^squeezy-files); grep -cE 'squeezy-partitions|ch_ram' /proc/$pid/maps || :",
    )?)
}

/// Fails unless the host has as much in huge pages as is behind the VM's partitions.
pub fn has_huge_pages(node: &Node) -> Result<()> {
    let huge = number(on_host(
        "awk '/^ShmemHugePages/ { print $2 }' /proc/meminfo",
    )?)?;
    let (huge, resident) = (Size::new(huge << 10), node.vm()?.partitions_resident);
    ensure!(huge >= resident, "{huge} of {resident}");
    Ok(())
}

/// Loads KVM anew with these parameters.
fn reload_kvm(parameters: &str) -> Result<()> {
    let reload = format!(
        "for vendor in $(lsmod | grep -o '^kvm_[a-z]*'); do
             modprobe -r $vendor; modprobe kvm {parameters}; modprobe $vendor
         done
         udevadm settle; test -e /dev/kvm"
    );
    crate::prepare_empty("")?;
    eventually(|| on_host(&reload)).map(drop)
}

/// Without its TDP MMU, KVM keeps a table for every page of a slot. A QEMU before 8.2 has one slot for all.
#[test]
fn the_cap_has_room_for_kvms_tables_of_a_large_vm() -> Result<()> {
    reload_kvm("tdp_mmu=0")?;
    // The wrapper is there.
    on_host("mount -o remount,exec /run")?;
    let tables = || {
        let edit = "word=${word/,dynamic-memslots=on/}";
        let node = Node::with_vmm_arguments(edit, "vm.max_memory = '400Gi'")?;
        let mut workload = node.run("a").limit(Size::mib(64)).workload()?;
        workload.ask("touch-huge 32")?;
        let cgroup = crate::systemd::cgroup_of(node.vm()?.vmm_pid)?;
        let stat = format!("awk '/^kernel / {{ print $2 }}' /sys/fs/cgroup{cgroup}/memory.stat");
        number(on_host(&stat)?).map(Size::new)
    };
    let tables = tables();
    reload_kvm("")?;
    assert!(tables? >= Size::mib(800));
    Ok(())
}

#[test]
fn a_large_partition_has_its_memory_slots_and_huge_pages() -> Result<()> {
    let node = node("vm.max_memory = '8Gi'")?;
    let mut stays = node.run("stays").workload_with_data()?;
    assert_eq!(slots()?, 1);
    let run = node.run("large").flags(&node.volume("volume", "rw")?);
    let mut large = run.workload()?;
    for command in [
        "touch-huge 1100",
        "write /volume/file 8",
        "read /large",
        "verify",
    ] {
        large.ask(command)?;
    }
    // Only QEMU adds them with use.
    assert_eq!(slots()?, 1 + u64::from(vmm::kind() == VmmKind::Qemu));
    has_huge_pages(&node)?;
    assert_eq!(large.finish()?, 0);
    eventually(|| {
        ensure!(node.host_memory()? < Size::mib(160));
        Ok(())
    })?;
    stays.ask("read /large")?;
    stays.ask("verify").map(drop)
}

#[test]
fn a_new_pool_takes_a_spare_and_gets_no_more_than_its_grant() -> Result<()> {
    // The region is rounded up to 256 MiB, so only the grant stands in the way.
    let node = node("vm = { spares = 1, max_memory = '288Mi', shared_memory = '128Mi' }")?;
    node.run("first").sh("true")?.success()?;
    let booted = within(TIMEOUT, || {
        let vms = node.vms()?;
        ensure!(vms.len() == 2);
        Ok(Vec::from_iter(vms.iter().map(|vm| vm.vmm_pid)))
    })?;
    let mut hog = node.run("hog").in_pool("new").workload()?;
    hog.ask("touch-huge 128")?;
    let vms = host::vm_dirs().into_iter().flat_map(host::status);
    let taken = Vec::from_iter(vms.filter(|vm| vm.pods == 1 && vm.plugged >= Size::mib(128)));
    assert!(taken.len() == 1 && booted.contains(&taken[0].vmm_pid));
    let refused = hog.ask("touch-huge 64").unwrap_err().to_string();
    assert!(refused.contains("the VM is full"), "{refused}");
    assert_eq!(hog.wait()?, 137);
    Ok(())
}

/// What the host spends on a VM: its guest's memory, and the anonymous memory of its processes.
fn cost(node: &Node) -> Result<(Size, Size)> {
    let pids = host::squeezy_processes().into_iter();
    let files = Vec::from_iter(pids.map(|(pid, _)| format!("/proc/{pid}/status"))).join(" ");
    let sum = format!("awk '/^(RssAnon|VmPTE)/ {{ n += $2 }} END {{ print n }}' {files}");
    Ok((
        node.host_memory()?,
        Size::new(number(on_host(&sum)?)? << 10),
    ))
}

/// The figures that it prints are those in `docs/reference/benchmarks.md`.
#[test]
fn an_empty_vm_and_an_added_instance_are_small() -> Result<()> {
    const ADDED: u64 = 8;
    let node = node("")?;
    node.run("first").sh("true")?.success()?;
    node.wait_until_empty()?;
    let settled = || {
        // Cache and free pages take this long to go back.
        std::thread::sleep(std::time::Duration::from_secs(25));
        cost(&node)
    };
    let (guest, processes) = settled()?;
    println!("An empty VM: {guest} of guest RAM, and {processes} in its processes");
    // It varies by a few MiB here, and vhost-net's queues take some.
    assert!(guest <= Size::mib(67));

    let start = |n| {
        node.run(&format!("idle{n}"))
            .limit(Size::mib(256))
            .detach(&[])
    };
    start(0)?;
    let one = settled()?;
    (1..=ADDED).try_for_each(start)?;
    let all = settled()?;
    let [guest, processes] = [all.0 - one.0, all.1 - one.1].map(|s| Size::new(s.bytes() / ADDED));
    println!("An added instance: {guest} of guest RAM, and {processes} in processes");
    assert!(guest + processes <= Size::mib(8));
    Ok(())
}

#[test]
fn a_device_that_only_root_can_open_is_seen_and_only_qemu_goes_on_if_asked() -> Result<()> {
    let node = node("vm.accelerator = 'auto'")?;
    let mode = fs::metadata("/dev/kvm")?.permissions();
    on_host("chmod 600 /dev/kvm")?;
    let strict = Output::of_script("squeezy check --no-fallback");
    // An emulator in an emulator takes minutes to boot, so this one is ended once it has started.
    let emulated = Session::start(node.run("a").command(&["true"])).and_then(|mut run| {
        if vmm::kind() != VmmKind::Qemu {
            let said = run.line()?;
            ensure!(said.contains("needs KVM, but /dev/kvm has mode 0600"), said);
            return run.wait();
        }
        let vmm = eventually(|| on_host("pgrep -f '[-]accel tcg'"))?;
        host::signal(vmm.parse::<u32>()?, Signal::SIGKILL)?;
        run.wait()
    });
    fs::set_permissions("/dev/kvm", mode)?;
    let strict = strict?;
    assert!(
        strict.code == 1 && strict.stdout.contains("has mode 0600"),
        "{strict:?}"
    );
    emulated.map(drop)
}

#[test]
fn a_vmm_that_only_root_can_run_is_named_and_leaves_nothing() -> Result<()> {
    let node = node("vm = { qemu = '/opt/roots', cloud_hypervisor = '/opt/roots' }")?;
    let program = vmm::kind().default_program();
    on_host(&format!("install -m 700 {} /opt/roots", program.display()))?;
    let output = node.run("a").sh("true")?;
    assert!(
        output.code != 0 && output.stderr.contains("any user must be able to run it"),
        "{output:?}"
    );
    node.wait_until_gone()
}

#[test]
fn the_guests_memory_stays_out_of_swap() -> Result<()> {
    let node = node("")?;
    on_host("fallocate -l 256M /swap; chmod 600 /swap; mkswap /swap; swapon /swap")?;
    let mut workload = node.run("a").workload()?;
    workload.ask("touch-huge 64")?;
    let pid = node.vm()?.vmm_pid;
    // Once the cgroup allows swap, only our tmpfs still refuses it. Cloud Hypervisor's memfd does not.
    let swapped = on_host(&format!(
        "cd /sys/fs/cgroup$(cut -d: -f3 /proc/{pid}/cgroup)
         echo 200M >memory.reclaim || :; cat memory.swap.current
         echo max >memory.swap.max; echo 200M >memory.reclaim || :
         awk '/squeezy-(shared|partitions)/ {{ ours = 1 }} ours && /^Swap:/ {{ n += $2; ours = 0 }}
              END {{ print n }}' /proc/{pid}/smaps"
    ));
    on_host("swapoff /swap; rm /swap")?;
    assert_eq!(swapped?, "0\n0");
    workload.ask("verify").map(drop)
}
