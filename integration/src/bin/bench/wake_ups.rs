//! How often a runtime's processes wake while its pods are idle.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use procfs::process::Process;
use squeezy_integration::cri::Cri;
use squeezy_integration::host;

use crate::report::{Report, Table, Target};
use crate::start::usual_pod;

const PODS: usize = 10;
/// Lets the work that follows a start end.
const SETTLE: Duration = Duration::from_secs(15);
const WINDOW: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq)]
enum Owner {
    /// Shims, payers and stand-ins.
    Pod,
    /// The supervisor and the file servers.
    Vm,
    Vmm,
    Runc,
}

fn owner(command: &str) -> Option<Owner> {
    let program = command.split(' ').next()?;
    if program.contains("qemu-system") || program.contains("cloud-hypervisor") {
        Some(Owner::Vmm)
    } else if program.contains("shim-runc") {
        Some(Owner::Runc)
    } else if command.contains("-namespace") || ["squeezy-payer", "squeezy-task"].contains(&program)
    {
        Some(Owner::Pod)
    } else {
        (program.contains("shim-squeezy") || program.contains("fileserver")).then_some(Owner::Vm)
    }
}

/// How often each thread has gone to sleep, by its id.
fn sleeps() -> Result<BTreeMap<i32, (Owner, u64)>> {
    let mut all = BTreeMap::new();
    for (pid, command) in host::processes() {
        let Some(owner) = owner(&command) else {
            continue;
        };
        for thread in Process::new(pid)?.tasks()?.flatten() {
            let count = (thread.status().ok()).and_then(|status| status.voluntary_ctxt_switches);
            all.extend(count.map(|count| (thread.tid, (owner, count))));
        }
    }
    Ok(all)
}

pub fn run(report: &mut Report) -> Result<()> {
    let cri = Cri::start()?;
    for number in 0..PODS {
        usual_pod(&cri, "squeezy", number)?;
        usual_pod(&cri, "runc", number)?;
    }
    std::thread::sleep(SETTLE);
    let before = sleeps()?;
    std::thread::sleep(WINDOW);
    let after = sleeps()?;
    let rate = |wanted| {
        let threads = after.iter().filter(|(_, (owner, _))| *owner == wanted);
        let more = threads.map(|(id, (_, count))| count - before.get(id).map_or(0, |old| old.1));
        more.sum::<u64>() as f64 / WINDOW.as_secs_f64()
    };
    let mut table = Table::new("wake-ups", "Wake-ups with idle pods", "each second");
    let pod = table.add("Squeezy, for each pod", [rate(Owner::Pod) / PODS as f64])?;
    let vm = table.add("its supervisor and file servers", [rate(Owner::Vm)])?;
    table.add("its VMM", [rate(Owner::Vmm)])?;
    let runc = table.add("runc, for each pod", [rate(Owner::Runc) / PODS as f64])?;
    table.add_headline("each pod", pod, runc);
    table.judge("a pod over runc's", pod / runc, Target::AtMost(1.0));
    let label = "with the supervisor and file servers";
    table.judge(label, (pod + vm) / runc, Target::AtMost(1.0));
    report.add(table)
}
