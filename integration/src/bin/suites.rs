//! Runs the tests that need a VM side by side, each in a sandbox of its own.
//!
//! Standard input is what `cargo test --no-run --message-format=json` has printed.

use std::fs::{self, File};
use std::io::{Read, Seek, Write};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Mutex;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use serde_json::Value;

#[derive(Parser)]
#[command(about = "Runs tests side by side, each in a sandbox of its own")]
struct Arguments {
    /// The script that runs a command in a new sandbox
    #[arg(long)]
    sandbox: PathBuf,
    /// A suite that runs in no sandbox
    #[arg(long, value_name = "SUITE")]
    outside: Option<String>,
    /// How many run at once [default: one more than there are cores, up to 8]
    #[arg(long)]
    jobs: Option<NonZeroUsize>,
    /// Run the long tests, which are marked `#[ignore]`, and not the others
    #[arg(long)]
    long: bool,
    /// Show what passing tests print too
    #[arg(long)]
    nocapture: bool,
    /// Add each verdict to this file, and do not run again the tests that it has one for
    #[arg(long, value_name = "FILE")]
    journal: Option<PathBuf>,
    /// Run only the tests whose SUITE::NAME contains one of these
    filters: Vec<String>,
}

/// Each job has a VM, which may take a few GiB.
const MOST_JOBS: usize = 8;
/// The suites with the longest tests. They start first, so that none runs alone at the end.
const LONGEST: [&str; 3] = ["faults", "kernel", "memory"];
const CAUSE_LINES: usize = 50;

struct Test {
    suite: String,
    name: String,
    program: PathBuf,
}

impl Test {
    fn label(&self) -> String {
        format!("{}::{}", self.suite, self.name)
    }

    /// Returns whether it passed, and all that it printed.
    fn run(&self, arguments: &Arguments) -> Result<(bool, String)> {
        // With a pipe, a process that it has left behind could hold this one up.
        let mut log = tempfile::tempfile()?;
        let mut command = match arguments.outside.as_ref() == Some(&self.suite) {
            true => Command::new("env"),
            false => Command::new(&arguments.sandbox),
        };
        command.arg(&self.program);
        command.args(["--exact", "--include-ignored", "--nocapture", &self.name]);
        let status = (command.stdout(log.try_clone()?).stderr(log.try_clone()?)).status()?;
        let mut output = Vec::new();
        log.rewind()?;
        log.read_to_end(&mut output)?;
        let output = String::from_utf8_lossy(&output).into_owned();
        Ok((status.success() && output.contains(" 1 passed;"), output))
    }
}

/// The names of the tests that a program lists with these options.
fn names(program: &str, options: &[&str]) -> Result<Vec<String>> {
    let listed = Command::new(program).args(options).output()?;
    ensure!(listed.status.success(), "list the tests of {program}");
    let listed = String::from_utf8(listed.stdout)?;
    let names = listed.lines().filter_map(|l| l.strip_suffix(": test"));
    Ok(names.map(Into::into).collect())
}

/// Lists the tests of each suite that cargo has built: either the long ones or the others.
fn list(long: bool) -> Result<Vec<Test>> {
    let mut tests = Vec::new();
    for line in std::io::stdin().lines() {
        let artifact: Value = serde_json::from_str(&line?)?;
        let target = &artifact["target"];
        let (Some(program), Some(suite), Some("test")) = (
            artifact["executable"].as_str(),
            target["name"].as_str(),
            target["kind"][0].as_str(),
        ) else {
            continue;
        };
        let long_ones = names(program, &["--list", "--ignored"])?;
        let all = names(program, &["--list"])?.into_iter();
        let names = all.filter(|name| long_ones.contains(name) == long);
        tests.extend(names.map(|name| Test {
            suite: suite.into(),
            name,
            program: program.into(),
        }));
    }
    tests.sort_by_cached_key(|test| (!LONGEST.contains(&test.suite.as_str()), test.label()));
    Ok(tests)
}

impl Arguments {
    fn record(&self, line: &str) -> std::io::Result<()> {
        self.journal.iter().try_for_each(|path| {
            let mut journal = File::options().append(true).open(path)?;
            journal.write_all(format!("{line}\n").as_bytes())
        })
    }
}

/// The start of a failed test's error or panic, for a log that is read before the run ends. It is
/// long enough for the stack of a kernel's oops.
fn cause(output: &str) -> impl Iterator<Item = &str> {
    let is_first = |line: &str| line.starts_with("Error: ") || line.contains(" panicked at ");
    let lines = output.lines().skip_while(move |line| !is_first(line));
    let is_ours = |line: &&str| !line.to_lowercase().starts_with("stack backtrace:");
    lines.take_while(is_ours).take(CAUSE_LINES)
}

/// Runs tests from the queue until it is empty, and returns those that failed.
fn work(queue: &Mutex<std::slice::Iter<Test>>, arguments: &Arguments) -> Vec<(String, String)> {
    let mut failures = Vec::new();
    while let Some(test) = queue.lock().ok().and_then(|mut queue| queue.next()) {
        let start = Instant::now();
        let ran = test.run(arguments);
        let (passed, output) = ran.unwrap_or_else(|error| (false, format!("{error:#}")));
        let verdict = if passed { "ok" } else { "FAILED" };
        let seconds = start.elapsed().as_secs();
        println!("test {} ... {verdict} ({seconds} s)", test.label());
        if let Err(error) = arguments.record(&format!("{verdict} {}", test.label())) {
            failures.push((test.label(), format!("write the journal: {error}")));
        }
        if arguments.nocapture {
            print!("{output}");
        }
        if !passed {
            cause(&output).for_each(|line| println!("    {line}"));
            failures.push((test.label(), output));
        }
    }
    failures
}

fn main() -> Result<()> {
    let (arguments, start) = (Arguments::parse(), Instant::now());
    let (mut tests, filters) = (list(arguments.long)?, &arguments.filters);
    tests.retain(|test| filters.is_empty() || filters.iter().any(|f| test.label().contains(f)));
    ensure!(!tests.is_empty(), "no test matches {filters:?}");
    let (all, journal) = (tests.len(), arguments.journal.as_ref());
    let journal = journal.map_or(Ok(String::new()), fs::read_to_string)?;
    let earlier = Vec::from_iter(journal.lines().filter_map(|line| line.split_once(' ')));
    tests.retain(|test| earlier.iter().all(|(_, label)| *label != test.label()));
    let cores = std::thread::available_parallelism()?.get();
    let jobs = (arguments.jobs).map_or(MOST_JOBS.min(cores + 1), NonZeroUsize::get);
    println!("running {} tests, {jobs} at a time", tests.len());

    let queue = Mutex::new(tests.iter());
    let failures = std::thread::scope(|scope| {
        let workers = Vec::from_iter((0..jobs).map(|_| scope.spawn(|| work(&queue, &arguments))));
        let ends = workers.into_iter().map(|worker| worker.join().ok());
        ends.collect::<Option<Vec<_>>>()
    });
    let mut failures = failures.context("a worker panicked")?.concat();
    for (_, label) in earlier.iter().filter(|(verdict, _)| *verdict != "ok") {
        failures.push((label.to_string(), "The journal has it as failed.".into()));
    }
    for (label, output) in &failures {
        println!("\n---- {label} stdout ----\n{output}");
    }
    let (failed, seconds) = (failures.len(), start.elapsed().as_secs());
    if failed > 0 {
        println!("failures:");
        failures
            .iter()
            .for_each(|(label, _)| println!("    {label}"));
    }
    let (verdict, passed) = (
        if failed == 0 { "ok" } else { "FAILED" },
        all.saturating_sub(failed),
    );
    println!("\ntest result: {verdict}. {passed} passed; {failed} failed; finished in {seconds} s");
    ensure!(failed == 0, "some tests failed");
    Ok(())
}
