//! Servers with a heap of 200 MiB that are restored from a snapshot: how soon a replica answers,
//! what it costs while it serves, and how soon the host has that back.

use std::time::Duration;

use anyhow::{Result, ensure};
use squeezy_integration::host::PodNetwork;
use squeezy_integration::{Node, Size, eventually};
use squeezy_state::counters::Counters;

use crate::meter::{GuestRam, Spent};
use crate::report::{Report, Table, Target, mib, paired_ratio};
use crate::servers::{self, How, JVM, JVM_WARMED, NODE, PYTHON, PYTHON_BUFFER, Server, request};

/// The image's cache stays, so that it is the same before and after instances are added.
const WARM: &str = "vm.cache_seconds = 0";
const FROM_ZERO: &str = "vm.spares = 1\nvm.idle_seconds = 0";
const TURNS: u8 = 3;
/// Together they read a record in two of every three pages of the heap.
const REQUESTS: usize = 500;
/// Long enough for a VM to have finished what it was doing.
const REST: Duration = Duration::from_secs(2);

/// In milliseconds, for a cold start and for a replica in each turn.
#[derive(Default)]
struct Pairs {
    cold: Vec<f64>,
    restored: Vec<f64>,
}

struct Bench<'a> {
    node: &'a Node,
    server: Server,
}

impl Pairs {
    fn add_to(self, table: &mut Table, name: &str) -> Result<f64> {
        let ratio = paired_ratio(&self.cold, &self.restored);
        table.add(&format!("{name}, cold"), self.cold)?;
        table.add(&format!("{name}, restored"), self.restored)?;
        Ok(ratio)
    }
}

impl Bench<'_> {
    fn configure(&self, more: &str) -> Result<()> {
        self.node.set_config(&(self.node.snapshots_config() + more))
    }

    /// Fails if a replica has started cold.
    fn start(&self, number: u8, how: How) -> Result<(PodNetwork, f64)> {
        std::thread::sleep(REST);
        let wanted = Counters::read()?.restores + u64::from(how == How::Snapshots);
        let started = self.server.start(self.node, number, how)?;
        eventually(|| {
            ensure!(Counters::read()?.restores == wanted, "it was not restored");
            Ok(())
        })?;
        Ok(started)
    }

    fn remove(&self, number: u8) -> Result<()> {
        self.node.remove(&format!("s{number}"))
    }

    fn serve(&self, number: u8, how: How) -> Result<PodNetwork> {
        let (network, _) = self.start(number, how)?;
        (0..REQUESTS).try_for_each(|_| request(&network))?;
        Ok(network)
    }

    /// What each instance beyond the first adds. They keep running.
    fn memory(&self, how: How) -> Result<(Size, Vec<PodNetwork>)> {
        let mut networks = vec![self.serve(0, how)?];
        let before = Spent::when_quiet(self.node)?;
        for number in 1..=TURNS {
            networks.push(self.serve(number, how)?);
        }
        let added = Spent::when_quiet(self.node)?.total() - before.total();
        Ok((Size::new(added.bytes() / u64::from(TURNS)), networks))
    }

    /// Kills an instance, and times the return of nine tenths of its partition.
    fn unplug(&self, number: u8) -> Result<f64> {
        let (id, tasks) = (format!("s{number}"), self.node.tasks()?);
        let size = Size::new(self.node.container(&id)?.used.bytes() / 10 * 9);
        std::thread::sleep(REST);
        let took = GuestRam::of_node(self.node)?.time_return(size, || tasks.kill(&id))?;
        self.remove(number).map(|()| took)
    }

    /// The starts and the unplugs, beside the replicas that [`Self::memory`] has left.
    fn in_a_warm_vm(&self) -> Result<(Pairs, Pairs)> {
        let (mut starts, mut unplugs, extra) = (Pairs::default(), Pairs::default(), TURNS + 1);
        for number in 1..=TURNS {
            unplugs.restored.push(self.unplug(number)?);
            let (network, took) = self.start(extra, How::Cold)?;
            starts.cold.push(took);
            unplugs.cold.push(self.unplug(extra)?);
            drop(network);
            let (_network, took) = self.start(extra, How::Snapshots)?;
            starts.restored.push(took);
            self.remove(extra)?;
        }
        self.remove(0).map(|()| (starts, unplugs))
    }

    fn start_from_zero(&self, how: How) -> Result<f64> {
        eventually(|| {
            let vms = self.node.vms()?;
            ensure!(vms.len() == 1 && vms[0].pods == 0, "{vms:?}");
            Ok(())
        })?;
        let (_network, took) = self.start(0, how)?;
        self.remove(0).map(|()| took)
    }

    fn with_a_spare(&self) -> Result<Pairs> {
        self.configure(FROM_ZERO)?;
        // A pod has the node make its first spare.
        self.node.run("first").sh("true")?.success()?;
        let mut starts = Pairs::default();
        for _ in 0..TURNS {
            starts.cold.push(self.start_from_zero(How::Cold)?);
            starts.restored.push(self.start_from_zero(How::Snapshots)?);
        }
        Ok(starts)
    }
}

pub fn run(report: &mut Report) -> Result<()> {
    let mut warm = Table::new("snapshot-start", "A replica's first answer", "ms");
    let mut zero = Table::new("snapshot-zero", "The same with no VM, and a spare", "ms");
    let mut memory = Table::new(
        "snapshot-memory",
        "Host memory for each added replica",
        "MiB",
    );
    let mut unplug = Table::new("snapshot-unplug", "From SIGKILL to the host", "ms");
    for server in [PYTHON, PYTHON_BUFFER, NODE, JVM, JVM_WARMED] {
        let (name, node) = (server.name, &Node::start()?);
        println!("  {name}");
        let bench = Bench { node, server };
        bench.configure(WARM)?;
        servers::import(node)?;
        let (on_runc, networks) = bench.memory(How::Runc)?;
        (0..=TURNS).try_for_each(|number| bench.remove(number))?;
        drop(networks);

        let (network, _) = server.start(node, 0, How::Snapshots)?;
        node.wait_for_snapshots(1)?;
        bench.remove(0)?;
        drop(network);
        let (each, networks) = bench.memory(How::Snapshots)?;
        let (starts, unplugs) = bench.in_a_warm_vm()?;
        drop(networks);

        let theirs = memory.add(&format!("{name} on runc"), [mib(on_runc)])?;
        let ours = memory.add(&format!("{name}, restored"), [mib(each)])?;
        memory.judge(
            &format!("{name}, over runc"),
            ours / theirs,
            Target::AtMost(0.25),
        );
        let label = format!("{name}, cold over restored");
        let ratio = starts.add_to(&mut warm, name)?;
        warm.judge(&label, ratio, Target::AtLeast(5.0));
        let ratio = unplugs.add_to(&mut unplug, name)?;
        unplug.judge(&label, ratio, Target::AtLeast(1.0));
        let ratio = bench.with_a_spare()?.add_to(&mut zero, name)?;
        zero.judge(&label, ratio, Target::AtLeast(3.0));
    }
    [warm, zero, memory, unplug]
        .into_iter()
        .try_for_each(|table| report.add(table))
}
