//! The cost of a 4 KiB page fault in a partition and outside one, in turns, in one VM.

use anyhow::{Context, Result, ensure};
use squeezy_integration::{BareVm, BareVmSpec, Reclaim, Size};

use crate::report::{Report, Table, Target, paired_ratio};

const MIB: u64 = 64;
const PAGES: u64 = MIB << 8;
const TURNS: u64 = 21;

pub fn run(report: &mut Report) -> Result<()> {
    let all = Size::mib(MIB * TURNS + 1024);
    let mut vm = BareVm::boot(&BareVmSpec {
        boot_memory: all,
        region: all,
        cpus: 2,
        reclaim: Reclaim::Partitions,
    })?;
    vm.request(all)?;

    // Each process stays, so that the next one gets memory that the host has not backed yet.
    let table = Table::new("fault-new", "A page fault on new memory", "µs");
    report.add(compare(&mut vm, table, |bind| {
        format!("mkfifo /f; (workload {bind} 'touch {MIB}' pause >/f &); head -n 2 /f; rm /f")
    })?)?;
    vm.sh("killall -9 workload")?;
    let table = Table::new("fault-freed", "A page fault on memory just freed", "µs");
    report.add(compare(&mut vm, table, |bind| {
        format!("workload {bind} 'touch {MIB}' free 'touch {MIB}' </dev/null")
    })?)
}

/// The last line that the script prints is the workload's time.
fn compare(vm: &mut BareVm, mut table: Table, script: impl Fn(&str) -> String) -> Result<Table> {
    let (mut ours, mut stock) = (Vec::new(), Vec::new());
    for _ in 0..TURNS {
        for (samples, first_command) in [(&mut ours, "bind"), (&mut stock, "ping")] {
            let output = vm.sh(&script(first_command))?;
            ensure!(!output.contains("error"), "{output}");
            let nanos: f64 = output.rsplit(' ').next().context("no answer")?.parse()?;
            samples.push(nanos / 1000.0 / PAGES as f64);
        }
    }
    let ratio = paired_ratio(&ours, &stock);
    table.add("in a partition", ours)?;
    table.add("stock", stock)?;
    table.judge("partition over stock", ratio, Target::AtMost(1.03));
    Ok(table)
}
