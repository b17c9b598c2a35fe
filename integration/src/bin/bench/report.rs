//! Figures and targets: on the terminal as they come, and in `target/bench` as JSON and SVG.

use std::fs;
use std::os::unix::fs::{MetadataExt, chown};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use procfs::{Current, Meminfo};
use serde::Serialize;
use squeezy_integration::{Size, built, on_host, vmm};

use crate::plot;

pub fn ms(time: Duration) -> f64 {
    time.as_secs_f64() * 1000.0
}

pub fn mib(size: Size) -> f64 {
    size.bytes() as f64 / f64::from(1 << 20)
}

/// By nearest rank.
pub fn percentile(samples: &[f64], percent: usize) -> f64 {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[(sorted.len() * percent).div_ceil(100).saturating_sub(1)]
}

/// The median ratio of samples that were taken in turns, which cancels a drift in the host's speed.
pub fn paired_ratio(ours: &[f64], theirs: &[f64]) -> f64 {
    let ratios = ours.iter().zip(theirs).map(|(ours, theirs)| ours / theirs);
    percentile(&Vec::from_iter(ratios), 50)
}

/// With three significant digits or more.
pub fn short(value: f64) -> String {
    let decimals = [100.0, 10.0, 1.0].map(|bound| usize::from(value.abs() < bound));
    format!("{value:.*}", decimals.iter().sum())
}

#[derive(Serialize)]
pub struct Figure {
    pub label: String,
    pub median: f64,
    pub least: f64,
    pub most: f64,
    pub runs: usize,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
    None,
}

#[derive(Serialize)]
struct Ratio {
    label: String,
    value: f64,
    target: Target,
    met: Option<bool>,
}

#[derive(Serialize)]
pub struct Table {
    name: String,
    pub title: String,
    pub unit: &'static str,
    pub figures: Vec<Figure>,
    ratios: Vec<Ratio>,
    /// Its lines of [`Report::markdown`].
    #[serde(skip)]
    headlines: Vec<String>,
}

impl Table {
    /// `name` is that of its plot.
    pub fn new(name: impl Into<String>, title: impl Into<String>, unit: &'static str) -> Self {
        Self {
            name: name.into(),
            title: title.into(),
            unit,
            figures: Vec::new(),
            ratios: Vec::new(),
            headlines: Vec::new(),
        }
    }

    /// Returns the median.
    pub fn add(&mut self, label: &str, samples: impl IntoIterator<Item = f64>) -> Result<f64> {
        let samples = Vec::from_iter(samples);
        ensure!(!samples.is_empty(), "{label} has no samples");
        let median = percentile(&samples, 50);
        self.figures.push(Figure {
            label: label.into(),
            median,
            least: percentile(&samples, 0),
            most: percentile(&samples, 100),
            runs: samples.len(),
        });
        Ok(median)
    }

    pub fn judge(&mut self, label: &str, value: f64, target: Target) {
        let met = match target {
            Target::AtLeast(bound) => Some(value >= bound),
            Target::AtMost(bound) => Some(value <= bound),
            Target::None => None,
        };
        self.ratios.push(Ratio {
            label: label.into(),
            value,
            target,
            met,
        });
    }

    /// Puts a figure and runc's in the Markdown table. `case` tells it from the table's others.
    pub fn add_headline(&mut self, case: &str, ours: f64, runc: f64) {
        let words = [&self.title, case, self.unit]
            .into_iter()
            .filter(|word| !word.is_empty());
        let [ratio, ours, runc] = [ours / runc, ours, runc].map(short);
        let measure = Vec::from_iter(words).join(", ");
        self.headlines
            .push(format!("| {measure} | {ours} | {runc} | {ratio} |\n"));
    }

    fn print(&self) {
        println!("\n{}, in {}:", self.title, self.unit);
        for figure in &self.figures {
            let [median, least, most] = [figure.median, figure.least, figure.most].map(short);
            let (label, runs) = (&figure.label, figure.runs);
            println!("  {label:44}{median:>8}  ({least} to {most}, n = {runs})");
        }
        for ratio in &self.ratios {
            let verdict = if ratio.met == Some(true) {
                "met"
            } else {
                "MISSED"
            };
            let target = match ratio.target {
                Target::AtLeast(bound) => format!("  at least {bound}: {verdict}"),
                Target::AtMost(bound) => format!("  at most {bound}: {verdict}"),
                Target::None => String::new(),
            };
            println!("  > {:42}{:>8}{target}", ratio.label, short(ratio.value));
        }
    }
}

/// A quantity over time: a label, and seconds with values.
pub type Line = (&'static str, Vec<(f64, f64)>);

#[derive(Serialize)]
pub struct Report {
    emulated: bool,
    cpus: usize,
    cpu_model: String,
    vmm: String,
    tables: Vec<Table>,
    /// MiB of the host's, during the replay.
    timeline: Vec<Line>,
    #[serde(skip)]
    dir: PathBuf,
}

/// This runs as root, in a checkout that may be another user's.
fn hand_over(path: &Path) -> Result<()> {
    let owner = built("")?.metadata()?;
    Ok(chown(path, Some(owner.uid()), Some(owner.gid()))?)
}

impl Report {
    pub fn new(emulated: bool) -> Result<Self> {
        let report = Self {
            emulated,
            cpus: std::thread::available_parallelism()?.get(),
            cpu_model: on_host("sed -n '/^model name/ { s/.*: //p; q }' /proc/cpuinfo")?,
            vmm: on_host(&format!(
                "{:?} --version | head -n 1",
                vmm::kind().default_program()
            ))?,
            tables: Vec::new(),
            timeline: Vec::new(),
            dir: built("bench")?,
        };
        fs::create_dir_all(&report.dir)?;
        hand_over(&report.dir)?;
        let (how, cpus, model) = (report.how(), report.cpus, &report.cpu_model);
        println!("Medians, {how}, on {cpus} CPUs ({model}).");
        Ok(report)
    }

    fn how(&self) -> &'static str {
        if self.emulated {
            "under emulation"
        } else {
            "on KVM"
        }
    }

    fn write(&self, name: &str, text: &str) -> Result<()> {
        fs::write(self.dir.join(name), text)?;
        hand_over(&self.dir.join(name))
    }

    fn save(&self) -> Result<()> {
        self.write("results.json", &serde_json::to_string_pretty(self)?)
    }

    pub fn add(&mut self, table: Table) -> Result<()> {
        table.print();
        let svg = plot::bars(&table, self.how())?;
        self.write(&format!("{}.svg", table.name), &svg)?;
        self.tables.push(table);
        self.save()
    }

    pub fn set_timeline(&mut self, lines: Vec<Line>) -> Result<()> {
        self.write("memory.svg", &plot::timeline(&lines, self.how())?)?;
        self.timeline = lines;
        self.save()
    }

    /// The headline figures, below a description of the machine. Also saves them as `quick.md`.
    pub fn markdown(&self) -> Result<String> {
        let (how, cpus, model) = (self.how(), self.cpus, &self.cpu_model);
        let memory = Size::new(Meminfo::current()?.mem_total);
        let software = on_host(
            "uname -sr; containerd --version | cut -d ' ' -f 1,3; runc --version | head -n 1
             findmnt -no FSTYPE /sys/fs/cgroup | sed 's/cgroup2/cgroup v2/; s/tmpfs/cgroup v1/'",
        )?;
        let software = Vec::from_iter(software.lines().chain([&*self.vmm])).join("; ");
        let rows = self.tables.iter().flat_map(|table| &table.headlines);
        let text = format!(
            "Squeezy {}, {how}, on {cpus} CPUs ({model}) with {memory}.\n{software}.\n\n\
             | Measure (median) | Squeezy | runc | Squeezy over runc |\n| --- | --- | --- | --- |\n{}",
            env!("CARGO_PKG_VERSION"),
            String::from_iter(rows.cloned())
        );
        self.write("quick.md", &text).map(|()| text)
    }

    pub fn summary(&self) -> String {
        let ratios = self.tables.iter().flat_map(|table| &table.ratios);
        let verdicts: Vec<bool> = ratios.filter_map(|ratio| ratio.met).collect();
        let (met, all) = (verdicts.iter().filter(|met| **met).count(), verdicts.len());
        format!("{met} of {all} targets met. See {}.", self.dir.display())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_by_nearest_rank() {
        let samples: Vec<f64> = (1..=200).rev().map(f64::from).collect();
        let found = [0, 50, 99, 100].map(|percent| percentile(&samples, percent));
        assert_eq!(found, [1.0, 100.0, 198.0, 200.0]);
        assert_eq!(percentile(&[3.0, 1.0, 2.0], 50), 2.0);
    }

    #[test]
    fn a_slow_spell_does_not_move_a_paired_ratio() {
        assert_eq!(paired_ratio(&[3.0, 6.0, 6.0], &[2.0, 2.0, 4.0]), 1.5);
    }

    #[test]
    fn a_figure_has_its_spread_and_a_miss_is_recorded() {
        let mut table = Table::new("name", "a <title>", "ms");
        assert_eq!(table.add("ours", [5.0, 1.0, 9.0]).unwrap(), 5.0);
        table.add("none", []).unwrap_err();
        table.judge("ratio", 2.0, Target::AtLeast(3.0));
        let json = serde_json::to_value(&table).unwrap();
        assert_eq!(
            json["figures"],
            serde_json::json!([{"label": "ours", "median": 5.0, "least": 1.0, "most": 9.0, "runs": 3}])
        );
        assert_eq!(json["ratios"][0]["met"], false);
        assert!(
            plot::bars(&table, "here")
                .unwrap()
                .contains("a &lt;title&gt;")
        );
    }
}
