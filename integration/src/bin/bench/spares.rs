//! A namespace's first pod, with a spare and with none, against the next pod in the same VM.

use std::time::Duration;

use anyhow::{Result, ensure};
use squeezy_integration::cri::Cri;
use squeezy_integration::{Size, eventually};

use crate::meter::time;
use crate::report::{Report, Table, Target, paired_ratio};

const TURNS: usize = 7;
/// Long enough for the VMs to have finished what they were doing.
const REST: Duration = Duration::from_secs(1);

/// Waits until there are this many VMs, and all have booted.
fn settle(cri: &Cri, count: usize) -> Result<()> {
    eventually(|| {
        ensure!(cri.node.vms()?.len() == count);
        Ok(())
    })?;
    std::thread::sleep(REST);
    Ok(())
}

/// The milliseconds that each namespace's first pod took to start, and those of its second.
fn starts(spares: usize) -> Result<(Vec<f64>, Vec<f64>)> {
    let cri = Cri::start()?;
    let config = format!("[vm]\nspares = {spares}\nidle_seconds = 0");
    cri.node.set_config(&config)?;
    let turn = |turn: usize| {
        let start = |name: &str| {
            let pod = cri.pod(&format!("{name}{turn}"));
            let took = time(|| {
                let pod = pod.in_namespace(&format!("team{turn}")).run()?;
                let idle = pod.container("idle", "exec workload pause");
                idle.limit(Size::mib(64)).start().map(drop)
            })?;
            settle(&cri, 1 + spares).map(|()| took)
        };
        let times = (start("first")?, start("second")?);
        cri.remove_all_pods()?;
        settle(&cri, spares).map(|()| times)
    };
    let turns = (0..=TURNS).map(turn).collect::<Result<Vec<_>>>()?;
    // The node's very first pod finds no spare.
    Ok(turns.into_iter().skip(1).unzip())
}

pub fn run(report: &mut Report) -> Result<()> {
    let ((spared, warm), (booted, _)) = (starts(1)?, starts(0)?);
    let ratio = paired_ratio(&spared, &warm);
    let mut table = Table::new("first-pod", "A namespace's first pod", "ms");
    table.add("with a boot", booted)?;
    table.add("with a spare", spared)?;
    table.add("the next pod in that VM", warm)?;
    table.judge("a spare over a warm VM", ratio, Target::AtMost(1.5));
    report.add(table)
}
