//! `make bench`. Every ratio is between figures from the same run. The methods are in
//! `docs/reference/benchmarks.md` and `docs/internals/measurements.md`.

mod accounting;
mod batch;
mod config_map;
mod discard;
mod encryption;
mod faults;
mod fullness;
mod function;
mod idle;
mod io;
mod meter;
mod neighbour;
mod plot;
mod pods;
mod quick;
mod reclaim;
mod release;
mod replay;
mod report;
mod rescan;
mod servers;
mod sleep;
mod small_files;
mod snapshots;
mod spares;
mod start;
mod wake_ups;
mod waves;

use std::num::NonZeroUsize;
use std::time::Instant;

use anyhow::Result;
use clap::{Parser, ValueEnum};
use squeezy_integration::Node;

use crate::report::Report;

#[derive(Parser)]
#[command(about = "Measures Squeezy beside its baselines, and writes the results to target/bench")]
struct Arguments {
    /// Run only these. By default, all.
    rows: Vec<Row>,
    #[command(flatten)]
    trace: replay::Source,
    /// Take so many times as many samples in the noisiest rows: neighbour, function, replay and capped
    #[arg(long, value_name = "TIMES", default_value = "1")]
    repeat: NonZeroUsize,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum Row {
    /// The headline rows beside runc, in ten minutes, as one Markdown table
    Quick,
    /// The time and CPU that it takes to get a container's memory back
    Reclaim,
    /// The same unplug in a VM that is nearly empty and in one that is nearly full
    Fullness,
    /// Many containers exit at once
    Batch,
    /// A neighbour's latency during a scale-down
    Neighbour,
    /// The cost of a page fault
    Faults,
    /// The same in a pod whose memory is charged to its cgroup on the host
    Accounting,
    /// The cold start and the memory of a Python function, against a VM for each
    Function,
    /// A pod's start in a warm VM, beside runc and the last release
    Start,
    /// The first request after 100 s idle, beside runc
    Idle,
    /// How often an idle pod's processes wake, beside runc
    WakeUps,
    /// The start and the memory of idle pods, up to the 110th
    Pods,
    /// A namespace's first pod, with a spare and with a boot
    Spares,
    /// What an idle Python, Node or JVM server takes asleep, and its first request
    Sleep,
    /// What sleep's encryption adds to a wake
    Encryption,
    /// How soon a restored Python, Node or JVM server answers, and what each replica takes
    Snapshots,
    /// Bursty load through an autoscaler, beside runc
    Replay,
    /// Bursty load under a memory cap, beside stock virtio-mem
    Capped,
    /// The network, files and exec, beside runc
    Io,
    /// From a ConfigMap's update to its inotify event in a container, beside runc
    ConfigMap,
    /// Untar, git clone, rm -r and log appends, beside the guest's tmpfs and the last release
    SmallFiles,
    /// From SIGKILL to the host, beside the last release
    Release,
    /// A second scan of a large mapped file, beside a small one's
    Rescan,
    /// What stays after each of ten waves of real services
    Waves,
}

fn is_emulated() -> Result<bool> {
    let node = Node::start()?;
    node.run("probe").sh("true")?.success()?;
    Ok(node.vm()?.emulated)
}

fn main() -> Result<()> {
    let Arguments {
        mut rows,
        trace,
        repeat,
    } = Arguments::parse();
    if rows.is_empty() {
        rows = Row::value_variants().into();
        rows.retain(|row| *row != Row::Quick);
    }
    trace.check()?;
    let start = Instant::now();
    let report = &mut Report::new(is_emulated()?)?;
    for (index, row) in rows.iter().enumerate() {
        let (number, count, seconds) = (index + 1, rows.len(), start.elapsed().as_secs());
        println!("\n==> {row:?}: row {number} of {count}, after {seconds} s");
        match row {
            Row::Quick => quick::run(report),
            Row::Reclaim => reclaim::run(report),
            Row::Fullness => fullness::run(report),
            Row::Batch => batch::run(report),
            Row::Neighbour => neighbour::run(report, repeat),
            Row::Faults => faults::run(report),
            Row::Accounting => accounting::run(report),
            Row::Function => function::run(report, repeat),
            Row::Start => start::run(report),
            Row::Idle => idle::run(report, 3),
            Row::WakeUps => wake_ups::run(report),
            Row::Pods => pods::run(report),
            Row::Spares => spares::run(report),
            Row::Sleep => sleep::run(report),
            Row::Encryption => encryption::run(report),
            Row::Snapshots => snapshots::run(report),
            Row::Replay => replay::beside_runc(report, &trace, repeat),
            Row::Capped => replay::capped(report, &trace, repeat),
            Row::Io => io::run(report),
            Row::ConfigMap => config_map::run(report),
            Row::SmallFiles => small_files::run(report),
            Row::Release => release::run(report),
            Row::Rescan => rescan::run(report),
            Row::Waves => waves::run(report),
        }?;
    }
    let seconds = start.elapsed().as_secs();
    println!("\n==> Done in {seconds} s. {}", report.summary());
    if rows.contains(&Row::Quick) {
        println!("\n{}", report.markdown()?);
    }
    Ok(())
}
