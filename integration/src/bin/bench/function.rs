//! A Python HTTP function in a warm VM, and in a VM for each instance, as Kata would run it.

use std::collections::BTreeSet;
use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use squeezy_integration::host::PodNetwork;
use squeezy_integration::image::Image;
use squeezy_integration::{IMAGE, Node, Output, Size, http, on_host};
use squeezy_state::counters::Counters;

use crate::meter::{Spent, time, wait_for_listener};
use crate::report::{Report, Table, Target, mib, paired_ratio};

const SOURCE: &str = include_str!("function.py");
const POOL: &str = "io.containerd.squeezy.pool";
const SHARED: &str = "all";
const PYTHON: &str = "/usr/bin/python3";
/// One measured instance for each.
const LIMITS_MIB: [u64; 5] = [64, 256, 2048, 65536, 1 << 20];
/// A VM for one pod need be no larger, and a larger one has more page structures.
const SMALL_VM: &str = "[vm]\nmax_memory = '512Mi'\nshared_memory = '256Mi'\ncpus = 1";

/// The host's Python, with as much of its library as the function loads.
fn image(node: &Node) -> Result<Image> {
    let script = node.path("function.py");
    std::fs::write(&script, SOURCE)?;
    let paths = on_host(&format!(
        "modules=$({PYTHON} -S {script:?} --files); echo {PYTHON} $modules
         ldd {PYTHON} $(echo \"$modules\" | grep '\\.so$') | grep -o '/[^ ]* ' "
    ))?;
    let paths: BTreeSet<_> = paths.split_whitespace().map(PathBuf::from).collect();
    Ok(Image::named(IMAGE)
        .copies(paths)
        .file("function.py", 0o644, SOURCE))
}

/// Starts instances, each with a network of its own.
struct Instances<'a> {
    node: &'a Node,
    networks: Vec<PodNetwork>,
}

struct Start {
    id: String,
    /// To the first answer, in milliseconds.
    elapsed: f64,
    plug_percent: f64,
}

impl Instances<'_> {
    fn start(&mut self, limit_mib: u64, is_shared: bool) -> Result<Start> {
        let number = u8::try_from(self.networks.len())?;
        let (id, network) = (format!("f{number}"), PodNetwork::new(number)?);
        let run = self.node.run(&id).limit(Size::mib(limit_mib));
        let run = run.flags(&network.flags());
        let run = run.annotation(POOL, if is_shared { SHARED } else { &id });
        self.node
            .set_config(if is_shared { "" } else { SMALL_VM })?;
        let plugs = Counters::read()?.plugs.seconds;
        let elapsed = time(|| {
            run.detach(&[PYTHON, "-S", "/function.py"])?;
            wait_for_listener(network.address(80))?;
            ensure!(http::get(network.address(80), "/")?.starts_with("<li>"));
            Ok(())
        })?;
        self.networks.push(network);
        let plug = 1000.0 * (Counters::read()?.plugs.seconds - plugs);
        Ok(Start {
            id,
            elapsed,
            plug_percent: 100.0 * plug / elapsed,
        })
    }
}

#[derive(Default)]
struct Samples {
    warm: Vec<Start>,
    own: Vec<Start>,
    /// What no runtime can spare the function: the interpreter's start and the imports.
    python_alone: Vec<f64>,
    each_shared: Vec<Spent>,
    each_own: Vec<Spent>,
}

fn measure(node: &Node, samples: &mut Samples) -> Result<()> {
    // Else containerd 1.6 may collect the old image's layers while it unpacks the new one.
    node.ctr(&["image", "rm", "--sync", IMAGE])?;
    node.import(&image(node)?, "default")?;
    let (networks, count) = (Vec::new(), LIMITS_MIB.len() as u64);
    let mut instances = Instances { node, networks };

    // This one pays for what the instances share.
    instances.start(LIMITS_MIB[0], true)?;
    let one = Spent::when_quiet(node)?;
    for limit in LIMITS_MIB {
        instances.start(limit, true)?;
    }
    let shared = Spent::when_quiet(node)?;
    samples.each_shared.push(shared.each(one, count));

    // The cases take turns, since the host's speed drifts.
    for limit in LIMITS_MIB {
        samples.own.push(instances.start(limit, false)?);
        let warm = instances.start(limit, true)?;
        let load = node.exec_command(&warm.id, &[PYTHON, "-S", "/function.py", "--time"]);
        let alone = Output::of(&load, b"")?.success()?;
        samples.python_alone.push(alone.parse()?);
        node.remove(&warm.id)?;
        samples.warm.push(warm);
    }
    ensure!(
        node.vms()?.len() == 1 + LIMITS_MIB.len(),
        "a warm start booted a VM"
    );
    let all = Spent::when_quiet(node)?;
    samples.each_own.push(all.each(shared, count));
    Ok(())
}

fn empty_vm(report: &mut Report, node: &Node) -> Result<()> {
    let spent = Spent::when_quiet(node)?;
    let mut table = Table::new("empty-vm", "An empty warm VM", "MiB");
    table.add("in all", [mib(spent.total())])?;
    table.add("the guest's RAM", [mib(spent.guests)])?;
    table.add("QEMU", [mib(spent.vmms)])?;
    table.add("the supervisor and the file servers", [mib(spent.others)])?;
    report.add(table)
}

pub fn run(report: &mut Report, repeat: NonZeroUsize) -> Result<()> {
    let mut samples = Samples::default();
    for run in 0..repeat.get() {
        let node = Node::start()?;
        let first = node.run("first").annotation(POOL, SHARED);
        first.sh("true")?.success()?;
        if run == 0 {
            empty_vm(report, &node)?;
        }
        measure(&node, &mut samples)?;
    }

    let mut table = Table::new("start", "A Python function's cold start", "ms");
    let elapsed = |starts: &[Start]| Vec::from_iter(starts.iter().map(|start| start.elapsed));
    let (warm, own) = (elapsed(&samples.warm), elapsed(&samples.own));
    let ratio = paired_ratio(&own, &warm);
    table.add("in a warm VM", warm)?;
    table.add("Python alone, in that VM", samples.python_alone)?;
    table.add("in a VM of its own", own)?;
    table.judge("its own over warm", ratio, Target::AtLeast(3.0));
    report.add(table)?;

    let mut table = Table::new("plug", "The plug's share of that start", "percent");
    let percents = || samples.warm.iter().map(|start| start.plug_percent);
    table.add("with limits from 64Mi to 1Ti", percents())?;
    let most = percents().fold(0.0, f64::max);
    table.judge("the largest", most, Target::AtMost(2.0));
    report.add(table)?;

    let mut table = Table::new("density", "Host memory for each added instance", "MiB");
    let total = |each: &Spent| mib(each.total());
    let ours = table.add("in a shared VM", samples.each_shared.iter().map(total))?;
    let theirs = table.add("in a VM of its own", samples.each_own.iter().map(total))?;
    let lean = |each: &Spent| mib(each.total() - each.vmms);
    let lean = table.add("the same, without QEMU", samples.each_own.iter().map(lean))?;
    table.judge("its own over shared", theirs / ours, Target::AtLeast(5.0));
    table.judge("the same, without QEMU", lean / ours, Target::None);
    report.add(table)
}
