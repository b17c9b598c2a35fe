//! Whether an unplug depends on what else the VM holds.

use anyhow::Result;
use squeezy_integration::Node;

use crate::reclaim::contained::unplug_time;
use crate::report::{Report, Table, Target};

const VICTIM_MIB: u64 = 512;
const TURNS: usize = 2;
const RUNS_PER_TURN: usize = 4;

fn unplug(node: &Node) -> Result<f64> {
    let mut victim = node.run("victim").kept_workload()?;
    victim.ask(&format!("touch-huge {VICTIM_MIB}"))?;
    let tasks = node.tasks()?;
    tasks.kill("victim")?;
    tasks.wait("victim")?;
    let time = unplug_time(node, "victim")?;
    node.remove("victim").map(|()| time)
}

pub fn run(report: &mut Report) -> Result<()> {
    let (shared, all) = (512, 10 * VICTIM_MIB);
    let node = Node::with_config(&format!(
        "[vm]\nshared_memory = '{shared}Mi'\nmax_memory = '{}Mi'",
        shared + all
    ))?;
    // The first exit in a VM is slower under emulation, which has yet to translate the code.
    unplug(&node)?;
    let (mut empty, mut full) = (Vec::new(), Vec::new());
    for _ in 0..TURNS {
        for _ in 0..RUNS_PER_TURN {
            empty.push(unplug(&node)?);
        }
        let mut filler = node.run("filler").workload()?;
        filler.ask(&format!("touch-huge {}", 8 * VICTIM_MIB))?;
        for _ in 0..RUNS_PER_TURN {
            full.push(unplug(&node)?);
        }
        filler.finish()?;
    }
    let mut table = Table::new("fullness", "Unplugging 512Mi", "ms");
    let empty = table.add("the VM 10% full", empty)?;
    let full = table.add("the VM 90% full", full)?;
    let difference = 100.0 * (full - empty).abs() / empty;
    table.judge("difference, in percent", difference, Target::AtMost(20.0));
    report.add(table)
}
