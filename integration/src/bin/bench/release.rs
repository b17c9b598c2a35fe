//! The last release, as a baseline.

use std::path::PathBuf;

use anyhow::Result;
use squeezy_integration::{Node, Size, built, on_host};

use crate::meter::GuestRam;
use crate::report::{Report, Table, Target, paired_ratio};

/// Its shim, in a node's directory.
pub const SHIM: &str = "released/bin/containerd-shim-squeezy-v2";
const SIZE: Size = Size::mib(512);
const ROUNDS: usize = 11;

/// Unpacks it, if it has been built. Returns its shim.
pub fn shim(node: &Node) -> Result<Option<PathBuf>> {
    let (packages, prefix) = (built("released")?, node.path("released"));
    if !packages.exists() {
        println!("The last release is left out. `make build-release` adds it.");
        return Ok(None);
    }
    on_host(&format!(
        "mkdir {prefix:?}; tar -C {prefix:?} -xf {packages:?}/*.tar.gz"
    ))?;
    Ok(Some(node.path(SHIM)))
}

/// From SIGKILL to the host, in milliseconds.
fn kill(node: &Node, shim: Option<&PathBuf>, verb: &str) -> Result<f64> {
    let run = node.run("victim").limit(SIZE + Size::mib(32));
    let mut victim = shim
        .into_iter()
        .fold(run, |run, shim| run.with_shim(shim))
        .kept_workload()?;
    victim.ask(&format!("{verb} {}", SIZE.bytes() >> 20))?;
    let tasks = node.tasks()?;
    let time = GuestRam::of_node(node)?.time_return(SIZE, || tasks.kill("victim"))?;
    tasks.wait("victim")?;
    node.remove("victim").map(|()| time)
}

pub fn run(report: &mut Report) -> Result<()> {
    let node = Node::start()?;
    let Some(old) = shim(&node)? else {
        return Ok(());
    };
    for (verb, pages) in [("touch", "4 KiB"), ("touch-huge", "huge")] {
        let round = |_| Ok((kill(&node, None, verb)?, kill(&node, Some(&old), verb)?));
        let rounds = (0..=ROUNDS).map(round).collect::<Result<Vec<_>>>()?;
        // The first exit in a VM is slower under emulation, which has yet to translate the code.
        let (now, then): (Vec<_>, Vec<_>) = rounds.into_iter().skip(1).unzip();
        let title = format!("From SIGKILL to the host: {SIZE} in {pages} pages");
        let mut table = Table::new(format!("release-{verb}"), title, "ms");
        let ratio = paired_ratio(&now, &then);
        table.add("Squeezy", now)?;
        table.add("the last release", then)?;
        table.judge("Squeezy over the last release", ratio, Target::AtMost(1.2));
        report.add(table)?;
    }
    Ok(())
}
