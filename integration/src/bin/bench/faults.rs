//! The cost of a 4 KiB page fault in a partition and outside one, in turns, in one VM.

use std::time::Duration;

use anyhow::{Context, Result};
use squeezy_integration::{BareVm, BareVmSpec, Size};

use crate::{Samples, verdict};

const MIB: u64 = 128;
const PAGES: u64 = MIB << 8;
const TURNS: u64 = 21;
const TARGET: f64 = 1.03;

pub fn run() -> Result<()> {
    let all = Size::mib(MIB * TURNS + 1024);
    let mut vm = BareVm::boot(&BareVmSpec {
        boot_memory: all,
        region: all,
        cpus: 2,
        partitions: true,
    })?;
    vm.request(all)?;

    // Each process stays, so that the next one gets memory that the host has not backed yet.
    compare(
        &mut vm,
        "the first touch, with plugging and the host's own fault",
        |bind| {
            format!("mkfifo /f; (workload {bind} 'touch {MIB}' pause >/f &); head -n 2 /f; rm /f")
        },
    )?;
    vm.sh("killall -9 workload")?;
    compare(&mut vm, "memory that the process has used before", |bind| {
        format!("workload {bind} 'touch {MIB}' free 'touch {MIB}' </dev/null")
    })
}

/// The last line that the script prints is the workload's time.
fn compare(vm: &mut BareVm, what: &str, script: impl Fn(&str) -> String) -> Result<()> {
    println!("\nA page fault, on {what}:");
    let (mut ours, mut stock) = (Vec::new(), Vec::new());
    for _ in 0..TURNS {
        for (samples, first_command) in [(&mut ours, "bind"), (&mut stock, "verify")] {
            let output = vm.sh(&script(first_command))?;
            anyhow::ensure!(!output.contains("error"), "{output}");
            let nanos: u64 = output.rsplit(' ').next().context("no answer")?.parse()?;
            samples.push(Duration::from_nanos(nanos / PAGES));
        }
    }
    let (ours, stock) = (Samples::new(ours), Samples::new(stock));
    let ratio = ours.over(&stock);
    println!("  in a partition       {ours}\n  stock                {stock}");
    println!(
        "  {ratio:.3} times stock. The target of {TARGET} is {}.",
        verdict(ratio <= TARGET)
    );
    Ok(())
}
