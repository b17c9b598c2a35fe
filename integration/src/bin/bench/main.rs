//! `make bench`. Every ratio is between figures from the same run. `docs/benchmarks.md` has the
//! method.

mod faults;
mod idle;
mod reclaim;

use std::fmt;
use std::time::Duration;

use anyhow::Result;
use clap::{Parser, ValueEnum};

#[derive(Parser)]
#[command(about = "Measures Squeezy beside its baselines")]
struct Arguments {
    /// Run only these. By default, all.
    rows: Vec<Row>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Row {
    Reclaim,
    Faults,
    Idle,
}

struct Samples(Vec<Duration>);

impl Samples {
    fn new(mut samples: Vec<Duration>) -> Self {
        samples.sort();
        Self(samples)
    }

    fn median(&self) -> Duration {
        self.0[self.0.len() / 2]
    }

    fn over(&self, other: &Self) -> f64 {
        self.median().div_duration_f64(other.median())
    }
}

impl fmt::Display for Samples {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (least, most, runs) = (self.0[0], self.0[self.0.len() - 1], self.0.len());
        write!(
            f,
            "{:.2?} ({least:.2?} to {most:.2?}, {runs} runs)",
            self.median()
        )
    }
}

fn verdict(met: bool) -> &'static str {
    if met { "met" } else { "MISSED" }
}

fn main() -> Result<()> {
    let rows = Arguments::parse().rows;
    let wanted = |row| rows.is_empty() || rows.contains(&row);
    let node = squeezy_integration::Node::start()?;
    node.run("probe").sh("true")?.success()?;
    let how = if node.vm()?.emulated {
        "under emulation"
    } else {
        "on KVM"
    };
    drop(node);
    println!(
        "Medians, {how}, on {} CPUs.",
        std::thread::available_parallelism()?
    );

    if wanted(Row::Reclaim) {
        reclaim::run(512)?;
        reclaim::run(2048)?;
    }
    if wanted(Row::Faults) {
        faults::run()?;
    }
    if wanted(Row::Idle) {
        idle::run()?;
    }
    Ok(())
}
