//! What it costs to charge a pod's memory to its cgroup on the host: a fault on new memory, in turns
//! in a pod that has such a cgroup and in one that has none.

use anyhow::{Context, Result};
use squeezy_integration::cri::{Cri, Pod};

use crate::report::{Report, Table, Target, paired_ratio};

const SIZES: [u64; 2] = [128, 512];
const TURNS: usize = 21;

/// In microseconds for each page.
fn fault(pod: &Pod, mib: u64, turn: usize) -> Result<f64> {
    let script = format!("exec workload 'touch {mib}'");
    let log = pod.container(&format!("{mib}-{turn}"), &script).output()?;
    let nanos: f64 = log.strip_prefix("ok ").context("no answer")?.parse()?;
    Ok(nanos / 1000.0 / (mib << 8) as f64)
}

pub fn run(report: &mut Report) -> Result<()> {
    let cri = Cri::start()?;
    let charged = cri.pod("charged").run()?;
    let plain = cri.pod("plain").in_cgroup("").run()?;
    for mib in SIZES {
        let turn = |turn| Ok((fault(&charged, mib, turn)?, fault(&plain, mib, turn)?));
        let turns = (0..=TURNS).map(turn).collect::<Result<Vec<_>>>()?;
        // In the first, an emulator has yet to translate the code.
        let (with, without): (Vec<_>, Vec<_>) = turns.into_iter().skip(1).unzip();
        let title = format!("A page fault as a pod grows to {mib} MiB");
        let mut table = Table::new(format!("accounting-{mib}"), title, "µs");
        let ratio = paired_ratio(&with, &without);
        table.add("charged to the pod", with)?;
        table.add("charged to the VM", without)?;
        table.judge("the pod over the VM", ratio, Target::AtMost(1.1));
        report.add(table)?;
    }
    Ok(())
}
