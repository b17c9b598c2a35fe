//! A Python HTTP function in a warm VM, and in a VM for each instance, as Kata would run it.

use std::collections::BTreeSet;
use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use squeezy_integration::host::PodNetwork;
use squeezy_integration::image::Image;
use squeezy_integration::{IMAGE, Node, Size, http, on_host};
use squeezy_protocol::tally::Tally;

use crate::meter::{Spent, time, wait_for_listener};
use crate::report::{Report, Table, Target, mib};

const SOURCE: &str = include_str!("function.py");
const POOL: &str = "io.containerd.squeezy.pool";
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

struct Instances {
    /// To the first answer, in milliseconds.
    starts: Vec<f64>,
    plug_percents: Vec<f64>,
    each: Spent,
}

fn measure(node: &Node, is_shared: bool) -> Result<Instances> {
    // Else containerd 1.6 may collect the old image's layers while it unpacks the new one.
    node.ctr(&["image", "rm", "--sync", IMAGE])?;
    node.import(&image(node)?, "default")?;
    let mut networks = Vec::new();
    let mut start = |number: u8, limit: u64| {
        let (id, network) = (format!("f{number}"), PodNetwork::new(number)?);
        let run = node
            .run(&id)
            .limit(Size::mib(limit))
            .flags(&network.flags());
        let run = run.annotation(POOL, if is_shared { "all" } else { &id });
        let plugs = Tally::read()?.plugs.seconds;
        let elapsed = time(|| {
            run.detach(&[PYTHON, "-S", "/function.py"])?;
            wait_for_listener(network.address(80))?;
            ensure!(http::get(network.address(80), "/")?.starts_with("<li>"));
            Ok(())
        })?;
        networks.push(network);
        let plug = 1000.0 * (Tally::read()?.plugs.seconds - plugs);
        anyhow::Ok((elapsed, 100.0 * plug / elapsed))
    };
    if is_shared {
        // This one pays for what the instances share.
        start(0, LIMITS_MIB[0])?;
    }
    let before = Spent::when_quiet(node)?;
    let runs = (1..)
        .zip(LIMITS_MIB)
        .map(|(number, limit)| start(number, limit));
    let (starts, plug_percents) = runs.collect::<Result<_>>()?;
    let each = Spent::when_quiet(node)?.each(before, LIMITS_MIB.len() as u64);
    Ok(Instances {
        starts,
        plug_percents,
        each,
    })
}

fn empty_vm(report: &mut Report, node: &Node) -> Result<()> {
    let spent = Spent::when_quiet(node)?;
    let mut table = Table::new("empty-vm", "An empty warm VM", "MiB");
    table.add("in all", [mib(spent.total())])?;
    table.add("the guest's RAM", [mib(spent.guests)])?;
    table.add("QEMU", [mib(spent.vmms)])?;
    table.add("the supervisor and virtiofsd", [mib(spent.others)])?;
    report.add(table)
}

pub fn run(report: &mut Report, repeat: NonZeroUsize) -> Result<()> {
    let (mut shared, mut apart) = (Vec::new(), Vec::new());
    for run in 0..repeat.get() {
        let node = Node::start()?;
        node.run("first")
            .annotation(POOL, "all")
            .sh("true")?
            .success()?;
        if run == 0 {
            empty_vm(report, &node)?;
        }
        shared.push(measure(&node, true)?);
        drop(node);
        apart.push(measure(&Node::with_config(SMALL_VM)?, false)?);
    }
    let starts =
        |runs: &[Instances]| Vec::from_iter(runs.iter().flat_map(|run| run.starts.clone()));
    let plug_percents = || shared.iter().flat_map(|run| run.plug_percents.clone());

    let mut table = Table::new("start", "A Python function's cold start", "ms");
    let ours = table.add("in a warm VM", starts(&shared))?;
    let theirs = table.add("in a VM of its own", starts(&apart))?;
    table.judge("its own over warm", theirs / ours, Target::AtLeast(3.0));
    report.add(table)?;

    let mut table = Table::new("plug", "The plug's share of that start", "percent");
    let most = plug_percents().fold(0.0, f64::max);
    table.add("with limits from 64Mi to 1Ti", plug_percents())?;
    table.judge("the largest", most, Target::AtMost(2.0));
    report.add(table)?;

    let mut table = Table::new("density", "Host memory for each added instance", "MiB");
    let ours = table.add(
        "in a shared VM",
        shared.iter().map(|run| mib(run.each.total())),
    )?;
    let theirs = table.add(
        "in a VM of its own",
        apart.iter().map(|run| mib(run.each.total())),
    )?;
    let lean = table.add(
        "the same, without QEMU",
        apart
            .iter()
            .map(|run| mib(run.each.total() - run.each.vmms)),
    )?;
    table.judge("its own over shared", theirs / ours, Target::AtLeast(5.0));
    table.judge("the same, without QEMU", lean / ours, Target::None);
    report.add(table)
}
