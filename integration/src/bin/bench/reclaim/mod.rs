//! What it takes for the host to get one container's memory back.

pub mod bare;
pub mod contained;

use anyhow::Result;
use squeezy_integration::{Reclaim, Size};

use crate::discard::HostMemory;
use crate::report::{Report, Table, Target};

/// They fault their memory side by side. Then all but the first are killed, one at a time.
pub const WORKLOADS: u64 = 4;
/// The slowest baselines run at this size alone.
const USUAL_MIB: u64 = 512;
const LARGEST_MIB: u64 = 2048;

#[derive(Clone, Copy)]
pub struct Load {
    pub mib: u64,
    pub huge: bool,
}

impl Load {
    fn command(self) -> String {
        format!("share{} {}", if self.huge { "-huge" } else { "" }, self.mib)
    }

    fn size(self) -> Size {
        Size::mib(self.mib)
    }

    fn table(self, name: &str, title: &str, unit: &'static str) -> Table {
        let (tag, pages) = if self.huge {
            ("huge", "huge")
        } else {
            ("4k", "4 KiB")
        };
        let title = format!("{title}: {} in {pages} pages", self.size());
        Table::new(format!("{name}-{}-{tag}", self.mib), title, unit)
    }
}

/// What was measured through one containerd.
struct Contained {
    load: Load,
    runc: Vec<f64>,
    cpu: Option<Vec<f64>>,
    exits: Vec<contained::Exit>,
    emptied: Vec<f64>,
}

pub fn run(report: &mut Report) -> Result<()> {
    for mib in [128, USUAL_MIB, LARGEST_MIB] {
        let node = contained::node_with_room(mib * WORKLOADS)?;
        let measure = |huge: bool| {
            let load = Load { mib, huge };
            let runc = contained::runc(&node, load)?;
            // While the VM is new, and has no earlier exit to tidy up after.
            let cpu = (mib == LARGEST_MIB && !huge).then(|| contained::cpu(&node, load));
            let cpu = cpu.transpose()?;
            let (exits, emptied) = contained::squeezy(&node, load)?;
            anyhow::Ok(Contained {
                load,
                runc,
                cpu,
                exits,
                emptied,
            })
        };
        let both = [measure(false)?, measure(true)?];
        drop(node);
        both.into_iter()
            .try_for_each(|ours| compare(report, ours))?;
    }
    let title = format!("What free page reporting returns of {USUAL_MIB} MiB in 5 s");
    let mut table = Table::new("reported", title, "percent");
    let [small, huge] = bare::reported(USUAL_MIB)?;
    table.add("4 KiB pages", small)?;
    table.add("huge pages", huge)?;
    report.add(table)
}

/// The usual size alone, with no stock baseline.
pub fn beside_runc(report: &mut Report) -> Result<()> {
    let node = contained::node_with_room(USUAL_MIB * WORKLOADS)?;
    let load = Load {
        mib: USUAL_MIB,
        huge: false,
    };
    let (runc, (exits, _)) = (
        contained::runc(&node, load)?,
        contained::squeezy(&node, load)?,
    );
    let mut table = load.table("kill", "From SIGKILL to the host", "ms");
    let ours = table.add("Squeezy", exits.iter().map(|exit| exit.total))?;
    let runc = table.add("runc", runc)?;
    table.judge("Squeezy over runc", ours / runc, Target::AtMost(0.2));
    table.add_headline("", ours, runc);
    report.add(table)
}

fn compare(report: &mut Report, contained: Contained) -> Result<()> {
    let Contained {
        load,
        runc,
        cpu,
        exits: ours,
        emptied,
    } = contained;
    let stock = bare::exits(Reclaim::StockVirtioMem, load)?;
    let mut free = load.table("reclaim", "From free in the guest to the host", "ms");
    let mut kill = load.table("kill", "From SIGKILL to the host", "ms");

    let our_free = free.add("Squeezy", emptied)?;
    let discards = (1..WORKLOADS).map(|_| HostMemory::fill(load.size())?.discard(load.size()));
    let floor = free.add(
        "the host's discard alone",
        discards.collect::<Result<Vec<_>>>()?,
    )?;
    let stock_free = free.add("stock virtio-mem", stock.iter().map(|exit| exit.reclaim))?;
    free.judge("stock over Squeezy", stock_free / our_free, Target::None);
    let allowed = 3.0 * floor + 10.0;
    free.judge(
        "Squeezy over (3 discards + 10 ms)",
        our_free / allowed,
        Target::AtMost(1.0),
    );

    let our_kill = kill.add("Squeezy", ours.iter().map(|exit| exit.total))?;
    kill.add(
        "of that, checking and unplugging",
        ours.iter().map(|exit| exit.unplug),
    )?;
    kill.add(
        "a signal that does nothing",
        ours.iter().map(|exit| exit.call),
    )?;
    kill.add("runc", runc)?;
    kill.add(
        "the guest's teardown alone",
        stock.iter().map(|exit| exit.teardown),
    )?;
    let stock_kill = kill.add("stock virtio-mem", stock.iter().map(bare::Exit::total))?;
    kill.judge(
        "stock over Squeezy",
        stock_kill / our_kill,
        Target::AtLeast(15.0),
    );

    if load.mib == USUAL_MIB {
        kill.add("a VM for each pod", contained::vm_per_pod(load)?)?;
        let balloon = bare::exits(Reclaim::Balloon, load)?;
        free.add("the balloon", balloon.iter().map(|exit| exit.reclaim))?;
        kill.add("the balloon", balloon.iter().map(bare::Exit::total))?;
    }
    report.add(free)?;
    report.add(kill)?;

    if let Some(ours) = cpu {
        let per_gib = |cpu: f64| cpu * 1024.0 / load.mib as f64;
        let mut cpu = load.table("cpu", "CPU of guest and host", "ms for each GiB");
        let ours = cpu.add("Squeezy", ours.into_iter().map(per_gib))?;
        let stock = cpu.add(
            "stock virtio-mem",
            stock.iter().map(|exit| per_gib(exit.cpu)),
        )?;
        cpu.judge(
            "Squeezy, in percent of stock",
            100.0 * ours / stock,
            Target::AtMost(1.0),
        );
        report.add(cpu)?;
    }
    Ok(())
}
