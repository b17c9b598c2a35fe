//! When each function is called.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use serde::Deserialize;

use super::FUNCTIONS;

const SEED: u64 = 1;
const BURSTS: u32 = 8;
const BURST_LENGTH: f64 = 3.0;
/// A burst starts with a call for each instance that a function may have, and then has these.
const LATER_CALLS: usize = 4;

/// How hard the synthetic trace's bursts are.
#[derive(Clone, Copy)]
pub struct Shape {
    /// The most instances that a function may have.
    pub instances: usize,
    /// The seconds between bursts: enough for one's cold starts to end before the next.
    pub period: f64,
}

#[derive(clap::Args)]
pub struct Source {
    /// Replay the four busiest functions of an Azure Functions 2021 trace, not the synthetic one
    #[arg(long, value_name = "CSV")]
    trace: Option<PathBuf>,
    /// Where in that trace to start
    #[arg(long, value_name = "SECONDS", default_value_t = 0, requires = "trace")]
    from: u32,
    /// How much of that trace to replay
    #[arg(long, value_name = "SECONDS", default_value_t = 60, requires = "trace")]
    length: u32,
}

pub struct Trace {
    pub name: &'static str,
    /// The most instances that a function may have.
    pub instances: usize,
    /// In order: when, and which of the [`FUNCTIONS`].
    pub calls: Vec<(Duration, usize)>,
}

impl Source {
    /// Fails if the trace cannot be read.
    pub fn check(&self) -> Result<()> {
        self.load(super::SATURATING).map(drop)
    }

    pub fn load(&self, shape: Shape) -> Result<Trace> {
        let Some(path) = &self.trace else {
            return Ok(Trace::new(
                "a synthetic trace",
                shape.instances,
                synthetic(shape),
            ));
        };
        let read = || {
            azure(
                std::fs::File::open(path)?,
                self.from.into(),
                self.length.into(),
            )
        };
        let calls = read().with_context(|| format!("read {}", path.display()))?;
        Ok(Trace::new("an Azure trace", shape.instances, calls))
    }
}

impl Trace {
    fn new(name: &'static str, instances: usize, calls: Vec<(f64, usize)>) -> Self {
        let call = |(at, function)| (Duration::from_secs_f64(at), function);
        let mut calls: Vec<_> = calls.into_iter().map(call).collect();
        calls.sort();
        Self {
            name,
            instances,
            calls,
        }
    }
}

/// The functions take turns to have a burst, so each needs the memory that another has left.
fn synthetic(shape: Shape) -> Vec<(f64, usize)> {
    let (mut rng, mut calls) = (Rng::with_seed(SEED), Vec::new());
    for (burst, function) in (0..BURSTS).zip((0..FUNCTIONS.len()).cycle()) {
        let start = f64::from(burst) * shape.period;
        calls.extend(std::iter::repeat_n((start, function), shape.instances));
        calls.extend((0..LATER_CALLS).map(|_| (start + rng.f64() * BURST_LENGTH, function)));
    }
    calls
}

/// A line of the trace. Its times are in seconds.
#[derive(Deserialize)]
struct Invocation {
    app: String,
    func: String,
    end_timestamp: f64,
    duration: f64,
}

fn azure(csv: impl Read, from: f64, length: f64) -> Result<Vec<(f64, usize)>> {
    let mut starts = BTreeMap::<_, Vec<f64>>::new();
    let mut csv = csv::ReaderBuilder::new()
        .trim(csv::Trim::All)
        .from_reader(csv);
    for line in csv.deserialize() {
        let call: Invocation = line?;
        let start = call.end_timestamp - call.duration - from;
        if (0.0..length).contains(&start) {
            starts.entry((call.app, call.func)).or_default().push(start);
        }
    }
    ensure!(
        !starts.is_empty(),
        "no call starts in the {length} s from {from} s"
    );
    let mut busiest = Vec::from_iter(starts.into_values());
    busiest.sort_by_key(|starts| std::cmp::Reverse(starts.len()));
    let functions = busiest.into_iter().zip(0..FUNCTIONS.len());
    let calls =
        functions.flat_map(|(starts, function)| starts.into_iter().map(move |at| (at, function)));
    Ok(calls.collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_synthetic_trace_is_the_same_each_time() {
        let shape = super::super::SATURATING;
        assert_eq!(synthetic(shape), synthetic(shape));
        assert_eq!(synthetic(shape).len(), 64);
    }

    #[test]
    fn an_azure_trace_gives_the_starts_of_its_busiest_functions() {
        let csv = "\u{feff}app,func,end_timestamp,duration\r\na,f,9,0.5\r\nb,f,12,1\r\nb,f,14,0.5\r\n\
                   a,f,12.5,0.5\r\nc,f,15,0\r\nd,f,16,0\r\ne,f,17,0\r\nb,f,21,0.5\r\n";
        let calls = azure(csv.as_bytes(), 10.0, 10.0).unwrap();
        assert_eq!(calls, [(1.0, 0), (3.5, 0), (2.0, 1), (5.0, 2), (6.0, 3)]);
    }

    #[test]
    fn a_bad_trace_says_what_is_wrong() {
        let error = |csv: &str| azure(csv.as_bytes(), 0.0, 1.0).unwrap_err().to_string();
        assert!(error("app,func,duration\na,f,1\n").contains("end_timestamp"));
        assert!(error("app,func,end_timestamp,duration\na,f,soon,1\n").contains("line: 2"));
        assert!(error("app,func,end_timestamp,duration\na,f,NaN,1\n").contains("no call"));
    }
}
