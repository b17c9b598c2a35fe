//! What one more idle pod costs, in memory and in time, up to a full node.

use anyhow::Result;
use squeezy_integration::Size;
use squeezy_integration::cri::Cri;

use crate::meter::{Spent, time};
use crate::report::{Report, Table, Target, mib};

const PODS: u64 = 110;
const RUNC_PODS: u64 = 26;
/// So many starts at each end are compared.
const SAMPLES: usize = 5;
/// These pay for the VM and for what pods share.
const FIRST: u64 = 1 + SAMPLES as u64;

/// Returns the milliseconds that each start took, and what each added pod costs.
fn fill(handler: &'static str, count: u64) -> Result<(Vec<f64>, Spent)> {
    let cri = Cri::start()?;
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
    let before = Spent::when_quiet(&cri.node)?;
    times.extend((FIRST..count).map(start).collect::<Result<Vec<_>>>()?);
    Ok((
        times,
        Spent::when_quiet(&cri.node)?.each(before, count - FIRST),
    ))
}

pub fn run(report: &mut Report) -> Result<()> {
    let (times, ours) = fill("squeezy", PODS)?;
    let (runc_times, runc) = fill("runc", RUNC_PODS)?;

    let mut table = Table::new("idle-pod", "Host memory for each added idle pod", "MiB");
    let total = table.add("Squeezy", [mib(ours.total())])?;
    table.add("of that, in the guest", [mib(ours.guests)])?;
    table.add("of that, in QEMU", [mib(ours.vmms)])?;
    table.add("of that, in shims and other processes", [mib(ours.others)])?;
    table.add("runc", [mib(runc.total())])?;
    table.judge("Squeezy", total, Target::AtMost(6.0));
    report.add(table)?;

    let mut table = Table::new("pod-start", "A pod's start", "ms");
    let early = table.add("the 2nd to the 6th", times[1..=SAMPLES].to_vec())?;
    let late = table.add(
        "the 106th to the 110th",
        times[times.len() - SAMPLES..].to_vec(),
    )?;
    table.add("runc", runc_times)?;
    table.judge("late over early", late / early, Target::AtMost(1.5));
    report.add(table)
}
