//! The stock ways of reclaiming, in a VM that has only a shell.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use squeezy_integration::{BareVm, BareVmSpec, Reclaim, Size};

use super::{Load, WORKLOADS};
use crate::meter::{GuestRam, cpu_time, poll, time};
use crate::report::mib;

const REPORTING_TIME: Duration = Duration::from_secs(5);

/// Times are in milliseconds.
pub struct Exit {
    pub teardown: f64,
    pub reclaim: f64,
    /// During the reclaim.
    pub cpu: f64,
    /// Of the workload's memory, that the host got back.
    pub percent: f64,
}

impl Exit {
    pub fn total(&self) -> f64 {
        self.teardown + self.reclaim
    }
}

pub fn cpus() -> Result<usize> {
    Ok(std::thread::available_parallelism()?.get().min(64))
}

pub fn resize(vm: &mut BareVm, size: Size) -> Result<()> {
    vm.request(size)?;
    poll("stock virtio-mem", || Ok(vm.plugged()? == size))
}

/// `first` is each one's first command. Their pids are in `$pid0` and so on.
pub fn start_workloads(vm: &mut BareVm, load: Load, first: &str) -> Result<()> {
    let command = load.command();
    for index in 0..WORKLOADS {
        vm.sh(&format!(
            "workload {first} '{command}' pause >/tmp/{index} & pid{index}=$!"
        ))?;
    }
    let all = 2 * WORKLOADS;
    let wait = format!("until [ $(cat /tmp/? | grep -c ^ok) = {all} ]; do sleep 0.5; done");
    vm.sh(&wait).map(drop)
}

pub fn kill_workload(vm: &mut BareVm, index: u64) -> Result<()> {
    let script = format!("kill -9 $pid{index}; wait $pid{index} || true");
    vm.sh(&script).map(drop)
}

pub fn exits(reclaim: Reclaim, load: Load) -> Result<Vec<Exit>> {
    // With little to spare, what the guest gives up is memory that the host has backed.
    let mut size = Size::mib(load.mib * WORKLOADS + 128);
    let (boot_memory, region) = match reclaim {
        Reclaim::StockVirtioMem => (Size::mib(768), size),
        _ => (size + Size::mib(128), Size::mib(128)),
    };
    let mut vm = BareVm::boot(&BareVmSpec {
        boot_memory,
        region,
        cpus: cpus()?,
        reclaim,
    })?;
    match reclaim {
        Reclaim::StockVirtioMem => resize(&mut vm, size)?,
        _ => {
            // Neither sees the freed pages that wait in a CPU's list, so keep those short.
            vm.sh("echo 1000 >/proc/sys/vm/percpu_pagelist_high_fraction")?;
            size = boot_memory;
        }
    }
    start_workloads(&mut vm, load, "verify")?;

    let ram = GuestRam::of_bare([&vm]);
    let exit = |index| {
        let before = ram.resident()?;
        let percent = || anyhow::Ok(100.0 * mib(before - ram.resident()?) / mib(load.size()));
        let teardown = time(|| kill_workload(&mut vm, index))?;
        let (cpu, start) = (cpu_time(vm.vmm_pid())?, Instant::now());
        size = size - load.size();
        let elapsed = time(|| match reclaim {
            Reclaim::Balloon => {
                vm.balloon_to(size)?;
                poll("the balloon", || Ok(vm.left_by_balloon()? <= size))
            }
            Reclaim::FreePageReporting => poll("reports", || {
                Ok(start.elapsed() > REPORTING_TIME || percent()? >= 97.0)
            }),
            _ => resize(&mut vm, size),
        })?;
        let (cpu, percent) = (cpu_time(vm.vmm_pid())? - cpu, percent()?);
        // The first unplug also takes the blocks that nobody had touched.
        let is_short = reclaim == Reclaim::StockVirtioMem && index > 1 && percent < 90.0;
        ensure!(!is_short, "the host got only {percent}% back");
        Ok(Exit {
            teardown,
            reclaim: elapsed,
            cpu,
            percent,
        })
    };
    (1..WORKLOADS).map(exit).collect()
}
