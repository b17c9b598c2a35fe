//! Bursty load on four functions, with the host's memory uncapped and then capped.

mod autoscaler;
mod fleets;
mod trace;

use std::num::NonZeroUsize;

use anyhow::Result;
use squeezy_integration::Size;

use self::autoscaler::{Outcome, Policy, replay};
use self::fleets::{Contained, Runtime, Stock};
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

/// A way to run the instances, and the outcome of each run.
struct Case {
    label: &'static str,
    /// `None` is stock virtio-mem.
    runtime: Option<Runtime>,
    runs: Vec<Outcome>,
}

impl Case {
    fn new((label, runtime): (&'static str, Option<Runtime>)) -> Self {
        let runs = Vec::new();
        Self {
            label,
            runtime,
            runs,
        }
    }

    fn run(&mut self, trace: &Trace, policy: Policy) -> Result<()> {
        println!("  {}: {policy}", self.label);
        let run = match self.runtime {
            Some(runtime) => replay(&Contained::boot(runtime)?, trace, policy)?,
            None => replay(&Stock::boot()?, trace, policy)?,
        };
        let (p99, used) = (percentile(&run.latencies, 99), gib_seconds(&run.memory));
        println!("    p99 {p99:.0} ms, {used:.1} GiB-seconds");
        self.runs.push(run);
        Ok(())
    }

    /// Adds a figure of each run to the table, and returns their median.
    fn add_to(&self, table: &mut Table, figure: fn(&Outcome) -> f64) -> Result<f64> {
        table.add(self.label, self.runs.iter().map(figure))
    }
}

pub fn run(report: &mut Report, trace: &Trace, repeat: NonZeroUsize) -> Result<()> {
    let mut free = [
        ("Squeezy", Some(Runtime::Squeezy)),
        ("Squeezy with sleep", Some(Runtime::SqueezyWithSleep)),
        ("runc", Some(Runtime::Runc)),
        ("stock virtio-mem", None),
    ]
    .map(Case::new);
    let mut capped = [
        ("Squeezy, capped", Some(Runtime::Squeezy)),
        ("stock, capped", None),
        ("stock, capped, with slack", None),
    ]
    .map(Case::new);
    let (mut cap, slack) = (Size::ZERO, FUNCTIONS[1].limit);
    // The cases take turns, since the host's speed drifts.
    for _ in 0..RUNS * repeat.get() {
        (free.iter_mut()).try_for_each(|case| case.run(trace, UNCAPPED))?;
        cap = Size::new(free[0].runs[0].peak.bytes() / 10 * 7).max(slack + slack);
        for (case, slack) in capped.iter_mut().zip([Size::ZERO, Size::ZERO, slack]) {
            case.run(trace, Policy { cap, slack })?;
        }
    }

    let setting = format!(
        "{}, with a cap of {}",
        trace.name,
        cap.round_down(Size::mib(1))
    );
    let mut p99 = Table::new("replay-p99", format!("p99 of {setting}"), "ms");
    let mut used = Table::new(
        "replay-memory",
        format!("Memory for {setting}"),
        "GiB-seconds",
    );
    let mut waits = Table::new("replay-wait", "The longest wait for memory", "ms");
    let mut busy = Table::new("replay-cpu", "The host's CPUs at work", "percent");
    let mut add = |case: &Case| {
        case.add_to(&mut busy, |run| run.busy)?;
        let p99 = case.add_to(&mut p99, |run| percentile(&run.latencies, 99))?;
        anyhow::Ok((p99, case.add_to(&mut used, |run| gib_seconds(&run.memory))?))
    };
    let [ours, asleep, runc, stock] = free.each_ref().map(&mut add);
    let [ours_capped, stock_capped, _] = capped.each_ref().map(add);
    let (ours_capped, stock_capped) = (ours_capped?, stock_capped?);
    for case in &capped {
        case.add_to(&mut waits, |run| run.longest_wait)?;
    }
    p99.judge(
        "Squeezy, capped over not",
        ours_capped.0 / ours?.0,
        Target::AtMost(1.1),
    );
    p99.judge(
        "stock, capped over not",
        stock_capped.0 / stock?.0,
        Target::None,
    );
    let saved = 100.0 * (1.0 - ours_capped.1 / stock_capped.1);
    used.judge(
        "percent less than stock, capped",
        saved,
        Target::AtLeast(45.0),
    );
    used.judge(
        "with sleep, over runc",
        asleep?.1 / runc?.1,
        Target::AtMost(0.5),
    );
    [p99, used, waits, busy]
        .into_iter()
        .try_for_each(|table| report.add(table))?;
    report.set_timeline(
        free.map(|mut case| (case.label, case.runs.remove(0).memory))
            .into(),
    )
}
