//! Many containers exit at once, beside one of their total size.

use anyhow::Result;
use squeezy_integration::{Node, Session, Size, together};

use crate::meter::{GuestRam, time};
use crate::reclaim::contained::{Exit, HARMLESS, node_with_room, unplug_time};
use crate::report::{Report, Table, Target};

const MANY: u64 = 32;
const TOTAL_MIB: u64 = 2048;
const RUNS: usize = 3;

fn exit(node: &Node, count: u64) -> Result<Exit> {
    let ids: Vec<_> = (0..count).map(|index| index.to_string()).collect();
    let touch = format!("touch {}", TOTAL_MIB / count);
    let mut workloads = Vec::new();
    for pair in ids.chunks(2) {
        workloads.extend(together(pair, |id| {
            let mut workload =
                Session::start(node.run(id).command(&["workload", &touch, "pause"]))?;
            workload.answer().map(|_| workload)
        })?);
    }
    // Without its client, a task stays after it has exited.
    drop(workloads);

    let clients = ids.iter().map(|id| Ok((id, node.tasks()?)));
    let clients = clients.collect::<Result<Vec<_>>>()?;
    let call = time(|| together(&clients, |(id, tasks)| tasks.signal(id, HARMLESS)))?;
    let kill_all = || together(&clients, |(id, tasks)| tasks.kill(id)).map(drop);
    let total = GuestRam::of_node(node)?.time_return(Size::mib(TOTAL_MIB), kill_all)?;
    together(&clients, |(id, tasks)| tasks.wait(id))?;
    let unplugs = ids.iter().map(|id| unplug_time(node, id));
    let unplug = unplugs
        .collect::<Result<Vec<_>>>()?
        .into_iter()
        .fold(0.0, f64::max);
    together(&ids, |id| node.remove(id)).map(|_| Exit {
        call,
        unplug,
        total,
    })
}

pub fn run(report: &mut Report) -> Result<()> {
    let node = node_with_room(2 * TOTAL_MIB)?;
    let (mut one, mut many) = (Vec::new(), Vec::new());
    for _ in 0..RUNS {
        one.push(exit(&node, 1)?);
        many.push(exit(&node, MANY)?);
    }
    let mut table = Table::new("batch", "From SIGKILL to the host: 2Gi in all", "ms");
    let single = table.add("1 container", one.iter().map(|run| run.total))?;
    let batch = table.add("32 containers", many.iter().map(|run| run.total))?;
    table.add("the unplug of the 1", one.iter().map(|run| run.unplug))?;
    table.add(
        "the slowest unplug of the 32",
        many.iter().map(|run| run.unplug),
    )?;
    table.add(
        "32 signals that do nothing",
        many.iter().map(|run| run.call),
    )?;
    table.judge("32 over 1", batch / single, Target::None);
    report.add(table)
}
