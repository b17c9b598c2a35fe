//! What one more idle pod costs, in memory and in time, up to a full node.

use std::time::Duration;

use anyhow::{Result, ensure};
use squeezy_integration::cri::Cri;
use squeezy_integration::{Size, TIMEOUT, within};

use crate::meter::{Spent, time};
use crate::report::{Report, Table, Target, mib};

const PODS: u64 = 110;
const RUNC_PODS: u64 = 26;
/// So many starts at each end are compared.
const SAMPLES: usize = 5;
/// These pay for the VM and for what pods share.
const FIRST: u64 = 1 + SAMPLES as u64;

/// Returns the milliseconds that each start took, and what each added pod costs.
fn fill(handler: &'static str, count: u64, sleeps: bool) -> Result<(Vec<f64>, Spent)> {
    let cri = Cri::start()?;
    if sleeps {
        cri.node.set_config(&cri.node.sleep_config(4)?)?;
    }
    let at_rest = || {
        if sleeps {
            within(TIMEOUT, || {
                std::thread::sleep(Duration::from_secs(1));
                let vm = cri.node.vm()?;
                let asleep = vm.containers.iter().filter(|c| c.is_asleep).count();
                ensure!(asleep == vm.pods, "{asleep} of {} pods sleep", vm.pods);
                Ok(())
            })?;
        }
        Spent::when_quiet(&cri.node)
    };
    let start = |index: u64| {
        // 32Mi to 1Ti.
        let limit = Size::mib(32 << (index % 16));
        time(|| {
            let pod = cri.pod(&format!("pod{index}")).on(handler).run()?;
            let idle = pod.container("idle", "exec workload pause");
            idle.limit(limit).start().map(drop)
        })
    };
    let mut times = (0..FIRST).map(start).collect::<Result<Vec<_>>>()?;
    let before = at_rest()?;
    times.extend((FIRST..count).map(start).collect::<Result<Vec<_>>>()?);
    Ok((times, at_rest()?.each(before, count - FIRST)))
}

/// The memory alone, with as many pods as runc gets.
pub fn beside_runc(report: &mut Report) -> Result<()> {
    let each = |handler| fill(handler, RUNC_PODS, false).map(|(_, spent)| mib(spent.total()));
    let mut table = Table::new("idle-pod", "Host memory for each added idle pod", "MiB");
    let ours = table.add("Squeezy", [each("squeezy")?])?;
    let runc = table.add("runc", [each("runc")?])?;
    table.add_headline("", ours, runc);
    report.add(table)
}

pub fn run(report: &mut Report) -> Result<()> {
    let (times, ours) = fill("squeezy", PODS, false)?;
    let (_, asleep) = fill("squeezy", PODS, true)?;
    let (runc_times, runc) = fill("runc", RUNC_PODS, false)?;

    let mut table = Table::new("idle-pod", "Host memory for each added idle pod", "MiB");
    let total = table.add("Squeezy", [mib(ours.total())])?;
    table.add("of that, in the guest", [mib(ours.guests)])?;
    table.add("of that, in QEMU", [mib(ours.vmms)])?;
    table.add("of that, in shims and other processes", [mib(ours.others)])?;
    let asleep = table.add("Squeezy, asleep", [mib(asleep.total())])?;
    let runc = table.add("runc", [mib(runc.total())])?;
    table.judge("Squeezy", total, Target::AtMost(4.5));
    table.judge("asleep over runc", asleep / runc, Target::AtMost(1.0));
    report.add(table)?;

    let mut table = Table::new("pod-start", "A pod's start", "ms");
    let early = table.add("the 2nd to the 6th", times[1..=SAMPLES].to_vec())?;
    let late = table.add(
        "the 106th to the 110th",
        times[times.len() - SAMPLES..].to_vec(),
    )?;
    table.add("runc", runc_times)?;
    table.judge("late over early", late / early, Target::AtMost(1.2));
    report.add(table)
}
