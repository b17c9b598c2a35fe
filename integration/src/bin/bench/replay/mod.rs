//! Bursty load on four functions: in containers beside runc, and under a memory cap beside stock
//! virtio-mem.

mod autoscaler;
mod bare;
mod fleets;
mod trace;

use std::num::NonZeroUsize;

use anyhow::Result;
use squeezy_integration::{Reclaim, Size};

use self::autoscaler::{Outcome, Policy, replay};
use self::bare::Bare;
use self::fleets::{Contained, Runtime};
use self::trace::Shape;

pub use self::trace::Source;
use self::trace::Trace;
use crate::report::{Report, Table, Target, percentile};

/// One of those in `integration/function`.
struct Function {
    kind: &'static str,
    limit: Size,
}

const fn function(kind: &'static str, limit_mib: u64) -> Function {
    let limit = Size::mib(limit_mib);
    Function { kind, limit }
}

const FUNCTIONS: [Function; 4] = [
    function("web", 128),
    function("graph", 256),
    function("image", 128),
    function("text", 192),
];
const RUNS: usize = 3;
/// Of each function.
const MOST_INSTANCES: usize = 4;
/// More cold starts at once than a small host has cores.
const SATURATING: Shape = Shape {
    instances: MOST_INSTANCES,
    period: 12.0,
};
const UNCAPPED: Policy = Policy {
    cap: Size::mib(1 << 20),
    slack: Size::ZERO,
};

fn gib_seconds(samples: &[(f64, f64)]) -> f64 {
    let steps = samples.windows(2);
    steps
        .map(|step| (step[1].0 - step[0].0) * step[0].1 / 1024.0)
        .sum()
}

#[derive(Clone, Copy)]
enum Host {
    Containers(Runtime),
    BareVms(Reclaim),
}

/// A way to run the instances, and the outcome of each run.
struct Case {
    label: &'static str,
    host: Host,
    runs: Vec<Outcome>,
}

impl Case {
    fn new((label, host): (&'static str, Host)) -> Self {
        let runs = Vec::new();
        Self { label, host, runs }
    }

    fn run(&mut self, trace: &Trace, policy: Policy) -> Result<()> {
        println!("  {}: {policy}", self.label);
        let run = match self.host {
            Host::Containers(runtime) => replay(&Contained::boot(runtime)?, trace, policy)?,
            Host::BareVms(reclaim) => replay(&Bare::boot(reclaim)?, trace, policy)?,
        };
        let (p99, used) = (p99(&run), memory(&run));
        println!("    p99 {p99:.0} ms, {used:.1} GiB-seconds");
        self.runs.push(run);
        Ok(())
    }
}

/// A table with one figure of each case's runs. Also returns each case's median.
fn table<const N: usize>(
    mut table: Table,
    cases: &[Case; N],
    figure: fn(&Outcome) -> f64,
) -> Result<(Table, [f64; N])> {
    let mut medians = [0.0; N];
    for (case, median) in cases.iter().zip(&mut medians) {
        *median = table.add(case.label, case.runs.iter().map(figure))?;
    }
    Ok((table, medians))
}

fn p99(run: &Outcome) -> f64 {
    percentile(&run.latencies, 99)
}

fn memory(run: &Outcome) -> f64 {
    gib_seconds(&run.memory)
}

pub fn beside_runc(report: &mut Report, source: &Source, repeat: NonZeroUsize) -> Result<()> {
    let trace = &source.load(SATURATING)?;
    let mut cases = [
        ("Squeezy", Runtime::Squeezy),
        ("Squeezy with sleep", Runtime::SqueezyWithSleep),
        ("Squeezy with snapshots", Runtime::SqueezyWithSnapshots),
        ("runc", Runtime::Runc),
    ]
    .map(|(label, runtime)| Case::new((label, Host::Containers(runtime))));
    // The cases take turns, since the host's speed drifts.
    for _ in 0..RUNS * repeat.get() {
        (cases.iter_mut()).try_for_each(|case| case.run(trace, UNCAPPED))?;
    }
    let title = |figure| format!("{figure} {}", trace.name);
    report.add(table(Table::new("replay-p99", title("p99 of"), "ms"), &cases, p99)?.0)?;
    let used = Table::new("replay-memory", title("Memory for"), "GiB-seconds");
    let (mut used, [_, asleep, restored, runc]) = table(used, &cases, memory)?;
    used.judge("with sleep, over runc", asleep / runc, Target::AtMost(0.5));
    used.judge("with snapshots, over runc", restored / runc, Target::None);
    report.add(used)?;
    let busy = Table::new("replay-cpu", "The host's CPUs at work", "percent");
    report.add(table(busy, &cases, |run| run.busy)?.0)?;
    report.set_timeline(
        cases
            .map(|mut case| (case.label, case.runs.remove(0).memory))
            .into(),
    )
}

/// The paper's experiment. No cold start waits for a core, so memory is all that is short.
pub fn capped(report: &mut Report, source: &Source, repeat: NonZeroUsize) -> Result<()> {
    let instances = std::thread::available_parallelism()?
        .get()
        .min(MOST_INSTANCES);
    let trace = &source.load(Shape {
        instances,
        period: 5.0,
    })?;
    let mut cases = [
        ("partitions", Reclaim::Partitions),
        ("stock", Reclaim::StockVirtioMem),
        ("partitions, capped", Reclaim::Partitions),
        ("stock, capped", Reclaim::StockVirtioMem),
        ("stock, capped, with slack", Reclaim::StockVirtioMem),
    ]
    .map(|(label, reclaim)| Case::new((label, Host::BareVms(reclaim))));
    let (mut cap, slack) = (Size::ZERO, FUNCTIONS[1].limit);
    for _ in 0..RUNS * repeat.get() {
        let (free, capped) = cases.split_at_mut(2);
        (free.iter_mut()).try_for_each(|case| case.run(trace, UNCAPPED))?;
        cap = Size::new(free[0].runs[0].peak.bytes() / 10 * 7).max(slack + slack);
        for (case, slack) in capped.iter_mut().zip([Size::ZERO, Size::ZERO, slack]) {
            case.run(trace, Policy { cap, slack })?;
        }
    }
    let title = |figure| {
        format!(
            "{figure} {}, with a cap of {}",
            trace.name,
            cap.round_down(Size::mib(1))
        )
    };
    let tail = Table::new("capped-p99", title("p99 of"), "ms");
    let (mut tail, [ours, stock, ours_capped, stock_capped, _]) = table(tail, &cases, p99)?;
    tail.judge(
        "partitions, capped over not",
        ours_capped / ours,
        Target::AtMost(1.1),
    );
    tail.judge("stock, capped over not", stock_capped / stock, Target::None);
    report.add(tail)?;
    let used = Table::new("capped-memory", title("Memory for"), "GiB-seconds");
    let (mut used, [.., ours, stock, _]) = table(used, &cases, memory)?;
    used.judge(
        "percent less than stock, capped",
        100.0 * (1.0 - ours / stock),
        Target::AtLeast(42.5),
    );
    report.add(used)?;
    let waits = Table::new("capped-wait", "The longest wait for memory", "ms");
    report.add(table(waits, &cases, |run| run.longest_wait)?.0)?;
    let busy = Table::new("capped-cpu", "The host's CPUs at work", "percent");
    report.add(table(busy, &cases, |run| run.busy)?.0)
}
