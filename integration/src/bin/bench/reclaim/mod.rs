//! From a container's memory being free in the guest to the host having it.

use std::fs::File;
use std::io::Write;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::fs::{FallocateFlags, fallocate};
use squeezy_integration::host::{self, HugeTmpfs};
use squeezy_integration::{BareVm, BareVmSpec, Node, Size, TIMEOUT};

use crate::{Samples, verdict};

/// They fault their memory side by side. Then all but the last are killed, one at a time.
const WORKLOADS: u64 = 4;
const TARGET: f64 = 100.0;

pub fn run(mib: u64) -> Result<()> {
    println!("\nReclaiming {}:", Size::mib(mib));
    let ours = squeezy(mib)?;
    println!("  Squeezy              {ours}");
    println!("  the host's discard   {}", discard(mib)?);
    let (stock, migrated) = stock(mib)?;
    println!("  stock virtio-mem     {stock}, {migrated} pages migrated each");
    let ratio = stock.over(&ours);
    println!(
        "  {ratio:.0} times stock. The target of {TARGET} is {}.",
        verdict(ratio >= TARGET)
    );
    Ok(())
}

fn check_returned(returned: Size, mib: u64) -> Result<()> {
    ensure!(
        returned >= Size::mib(mib * 9 / 10),
        "the host got only {returned} back"
    );
    Ok(())
}

fn squeezy(mib: u64) -> Result<Samples> {
    let node = Node::with_config(&format!("vm.max_memory = '{}Mi'", mib * WORKLOADS + 2048))?;
    let ids: Vec<String> = (0..WORKLOADS).map(|index| format!("c{index}")).collect();
    let start = |id: &String| node.run(id).limit(Size::mib(mib + 32)).kept_workload();
    let mut workloads = ids.iter().map(start).collect::<Result<Vec<_>>>()?;
    workloads
        .iter_mut()
        .try_for_each(|workload| workload.send(&format!("share {mib}")))?;
    workloads
        .iter_mut()
        .try_for_each(|workload| workload.answer().map(drop))?;

    let mut samples = Vec::new();
    for id in &ids[1..] {
        let before = node.vm()?.partitions_resident;
        node.kill(id)?;
        node.tasks()?.wait(id)?;
        // QEMU answers an unplug request only once it has discarded the memory.
        let nanos = node
            .unplugged(id)?
            .unplug_nanos
            .context("no unplug was timed")?;
        samples.push(Duration::from_nanos(nanos));
        check_returned(before - node.vm()?.partitions_resident, mib)?;
    }
    Ok(Samples::new(samples))
}

fn stock(mib: u64) -> Result<(Samples, u64)> {
    let mut plugged = Size::mib(mib * WORKLOADS + 128);
    let mut vm = BareVm::boot(&BareVmSpec {
        boot_memory: Size::mib(768),
        region: plugged,
        cpus: std::thread::available_parallelism()?.get().min(64),
        partitions: false,
    })?;
    resize(&mut vm, plugged)?;
    for index in 0..WORKLOADS {
        vm.sh(&format!(
            "workload 'share {mib}' pause >/tmp/{index} & pid{index}=$!"
        ))?;
    }
    vm.sh(&format!(
        "until [ $(cat /tmp/? | grep -c ^ok) = {WORKLOADS} ]; do sleep 1; done"
    ))?;

    let mut samples = Vec::new();
    let migrated = vm.counter("/proc/vmstat", "pgmigrate_success")?;
    for index in 1..WORKLOADS {
        let before = vm.resident()?;
        vm.sh(&format!("kill -9 $pid{index}; wait $pid{index} || true"))?;
        plugged = plugged - Size::mib(mib);
        samples.push(resize(&mut vm, plugged)?);
        // The first unplug also takes blocks that nobody had touched.
        check_returned(before + Size::mib(128) - vm.resident()?, mib)?;
    }
    let migrated = vm.counter("/proc/vmstat", "pgmigrate_success")? - migrated;
    Ok((Samples::new(samples), migrated / (WORKLOADS - 1)))
}

fn resize(vm: &mut BareVm, size: Size) -> Result<Duration> {
    let start = Instant::now();
    vm.request(size)?;
    while vm.plugged()? != size {
        ensure!(
            start.elapsed() < TIMEOUT,
            "stock virtio-mem did not reach {size}"
        );
        std::thread::sleep(Duration::from_millis(5));
    }
    Ok(start.elapsed())
}

/// The least that any way of reclaiming could take.
fn discard(mib: u64) -> Result<Samples> {
    let dir = tempfile::tempdir_in("/run")?;
    let tmpfs = HugeTmpfs::mount(dir.path().join("huge"))?;
    let (path, chunk) = (tmpfs.0.join("memory"), vec![1; 2 << 20]);
    let sample = |_| {
        let mut file = File::create(&path)?;
        (0..mib / 2).try_for_each(|_| file.write_all(&chunk))?;
        let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        let start = Instant::now();
        fallocate(&file, flags, 0, Size::mib(mib).bytes())?;
        let elapsed = start.elapsed();
        ensure!(host::resident(&path)? == Size::ZERO);
        Ok(elapsed)
    };
    Ok(Samples::new(
        (1..WORKLOADS).map(sample).collect::<Result<_>>()?,
    ))
}
