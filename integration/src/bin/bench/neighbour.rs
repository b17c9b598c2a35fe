//! The latency of work that keeps every vCPU busy, while other workloads exit.
//!
//! Squeezy cannot be told not to unplug, so all cases run in a VM with only a shell.

use std::num::NonZeroUsize;
use std::time::Duration;

use anyhow::{Result, ensure};
use squeezy_integration::{BareVm, BareVmSpec, Reclaim, Size};

use crate::discard::HostMemory;
use crate::reclaim::{Load, WORKLOADS, bare};
use crate::report::{Report, Table, Target, paired_ratio, percentile};

const LOAD: Load = Load {
    mib: 128,
    huge: false,
};
const FULL: Size = Size::mib(LOAD.mib * WORKLOADS + 64);
const CPUS: usize = 2;
const SECONDS: u64 = 3;
const RUNS: usize = 5;
/// A host that is itself a VM can stall when it reports freed memory to its hypervisor, 2 s later.
/// With the next case's set-up, this keeps the last workload's memory out of that case.
const SETTLE: Duration = Duration::from_secs(1);

/// In milliseconds. `after_exit` is given the size that the VM still needs.
fn p99(
    vm: &mut BareVm,
    first_command: &str,
    after_exit: impl Fn(&mut BareVm, Size) -> Result<()>,
) -> Result<f64> {
    bare::start_workloads(vm, LOAD, first_command)?;
    for cpu in 0..CPUS {
        vm.sh(&format!(
            "workload 'work {SECONDS}' </dev/null >/tmp/work{cpu} & workers=\"$workers $!\""
        ))?;
    }
    for index in 1..WORKLOADS {
        std::thread::sleep(Duration::from_millis(400));
        bare::kill_workload(vm, index)?;
        after_exit(vm, FULL - Size::mib(LOAD.mib * index))?;
    }
    let output = vm.sh("wait $workers; workers=; cat /tmp/work*; rm /tmp/*")?;
    bare::kill_workload(vm, 0)?;
    let micros = output.split_whitespace().filter(|word| *word != "ok");
    let micros = micros.map(str::parse).collect::<Result<Vec<f64>, _>>()?;
    ensure!(micros.len() >= 100, "too little work was done for a p99");
    Ok(percentile(&micros, 99) / 1000.0)
}

fn boot(reclaim: Reclaim, boot_memory: Size) -> Result<BareVm> {
    BareVm::boot(&BareVmSpec {
        boot_memory,
        region: FULL + FULL,
        cpus: CPUS,
        reclaim,
    })
}

pub fn run(report: &mut Report, repeat: NonZeroUsize) -> Result<()> {
    let (mut alone, mut ours, mut stock) = (Vec::new(), Vec::new(), Vec::new());
    let mut discarding = Vec::new();
    let mut vm = boot(Reclaim::Partitions, FULL + Size::mib(256))?;
    vm.request(FULL + FULL)?;
    for _ in 0..RUNS * repeat.get() {
        alone.push(p99(&mut vm, "ping", |_, _| Ok(()))?);
        ours.push(p99(&mut vm, "bind", |_, _| Ok(()))?);
        std::thread::sleep(SETTLE);
        let memory = HostMemory::fill(Size::mib(LOAD.mib * (WORKLOADS - 1)))?;
        let discard = |_: &mut BareVm, _| memory.discard(Size::mib(LOAD.mib)).map(drop);
        discarding.push(p99(&mut vm, "ping", discard)?);
    }
    drop(vm);
    let mut vm = boot(Reclaim::StockVirtioMem, Size::mib(256))?;
    for _ in 0..RUNS * repeat.get() {
        bare::resize(&mut vm, FULL)?;
        stock.push(p99(&mut vm, "ping", BareVm::request)?);
    }

    let mut table = Table::new("neighbour", "A neighbour's p99 during a scale-down", "ms");
    let (over_alone, over_discarding) = (
        paired_ratio(&ours, &alone),
        paired_ratio(&ours, &discarding),
    );
    let alone = table.add("the exits alone", alone)?;
    table.add("the exits and the host's discard", discarding)?;
    table.add("Squeezy", ours)?;
    let stock = table.add("stock virtio-mem", stock)?;
    table.judge("Squeezy over the exits alone", over_alone, Target::None);
    table.judge(
        "the same, with the host's discard",
        over_discarding,
        Target::None,
    );
    table.judge("stock over the exits alone", stock / alone, Target::None);
    report.add(table)
}
