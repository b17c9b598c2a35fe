//! The ways of reclaiming that run through containerd. Times are in milliseconds.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use squeezy_integration::{Node, Run, Session, Size, together};

use super::{Load, WORKLOADS};
use crate::meter::{GuestRam, cpu_time, poll, time};

/// For a partition to be trimmed, its page structures removed, and those reported free.
const AFTERMATH: Duration = Duration::from_secs(7);

/// So that a dead VM's shim and supervisor do not take CPU from the next measurement.
const CLEAN_UP: Duration = Duration::from_millis(500);

/// By default, a process ignores it.
pub const HARMLESS: Signal = Signal::SIGWINCH;

pub struct Exit {
    /// A call like the one that kills, but with a signal that does nothing.
    pub call: f64,
    /// Finding that no page can be used again, and unplugging.
    pub unplug: f64,
    /// From the call that kills.
    pub total: f64,
}

pub fn node_with_room(mib: u64) -> Result<Node> {
    Node::with_config(&format!("vm.max_memory = '{}Mi'", mib + 2048))
}

/// By the guest's clock. QEMU answers an unplug request only once it has discarded the memory.
pub fn unplug_time(node: &Node, id: &str) -> Result<f64> {
    let nanos = node.unplugged(id)?.unplug_nanos;
    Ok(nanos.context("no unplug was timed")? as f64 / 1e6)
}

fn limited<'a>(node: &'a Node, id: &str, load: Load) -> Run<'a> {
    node.run(id).limit(Size::mib(load.mib + 32))
}

fn fill(
    load: Load,
    ids: impl Iterator<Item = String>,
    start: impl Fn(&str) -> Result<Session>,
) -> Result<Vec<Session>> {
    let mut workloads = ids.map(|id| start(&id)).collect::<Result<Vec<_>>>()?;
    for workload in &mut workloads {
        workload.send(&load.command())?;
    }
    for workload in &mut workloads {
        workload.answer()?;
    }
    Ok(workloads)
}

fn all() -> impl Iterator<Item = String> {
    (0..WORKLOADS).map(|index| index.to_string())
}

fn victims() -> impl Iterator<Item = String> {
    all().skip(1)
}

/// Returns the exits of full containers, and the unplugs of ones that had just freed their memory.
pub fn squeezy(node: &Node, load: Load) -> Result<(Vec<Exit>, Vec<f64>)> {
    let start = |id: &str| limited(node, id, load).kept_workload();
    let _workloads = fill(load, all(), start)?;
    let (ram, tasks) = (GuestRam::of_node(node)?, node.tasks()?);
    let end = |id: &str| {
        let total = ram.time_return(load.size(), || tasks.kill(id))?;
        tasks.wait(id)?;
        anyhow::Ok((total, unplug_time(node, id)?))
    };
    let full = victims().map(|id| {
        let call = time(|| tasks.signal(&id, HARMLESS))?;
        end(&id).map(|(total, unplug)| Exit {
            call,
            unplug,
            total,
        })
    });
    let full = full.collect::<Result<_>>()?;

    let successors = || victims().map(|id| id + "-next");
    let empty = successors().zip(fill(load, successors(), start)?);
    let empty = empty.map(|(id, mut workload)| {
        let before = ram.resident()?;
        workload.ask("free")?;
        let trimmed = before - ram.resident()?;
        ensure!(
            trimmed < Size::mib(load.mib / 50),
            "{trimmed} went before the exit"
        );
        end(&id).map(|(_, unplug)| unplug)
    });
    let empty = empty.collect::<Result<_>>()?;
    together(&Vec::from_iter(all().chain(successors())), |id| {
        node.remove(id)
    })?;
    Ok((full, empty))
}

/// A process has freed its memory by the time that it can be waited for.
pub fn runc(node: &Node, load: Load) -> Result<Vec<f64>> {
    let start = |id: &str| limited(node, id, load).on_runc(true).kept_workload();
    let (_workloads, tasks) = (fill(load, all(), start)?, node.tasks()?);
    let exit = |id: String| time(|| tasks.kill(&id).and_then(|()| tasks.wait(&id)));
    let times = victims().map(exit).collect();
    all().try_for_each(|id| node.remove(&id))?;
    times
}

/// The memory is back when the VMM has gone. One that is killed outright spares the guest's teardown.
pub fn vm_per_pod(load: Load) -> Result<Vec<f64>> {
    let node = Node::start()?;
    let _workloads = together(&Vec::from_iter(victims()), |id| {
        let run = limited(&node, id, load).annotation("io.containerd.squeezy.pool", id);
        let mut workload = run.workload()?;
        workload.ask(&load.command()).map(|_| workload)
    })?;
    let exit = |pid| {
        let elapsed = time(|| {
            squeezy_integration::host::signal(pid, Signal::SIGKILL)?;
            let stat = || std::fs::read_to_string(format!("/proc/{pid}/stat"));
            let threads =
                || std::fs::read_dir(format!("/proc/{pid}/task")).map_or(0, Iterator::count);
            poll("the VMM to end", || {
                Ok(threads() <= 1 && !stat().is_ok_and(|stat| !stat.contains(") Z ")))
            })
        });
        std::thread::sleep(CLEAN_UP);
        elapsed
    };
    node.vms()?.iter().map(|vm| exit(vm.vmm_pid)).collect()
}

/// A process that frees its memory has it unplugged a moment later, by the same code as at an exit.
/// That sets the unplug's CPU time apart from the teardown's.
pub fn cpu(node: &Node, load: Load) -> Result<Vec<f64>> {
    let mut workload = limited(node, "cpu", load).workload()?;
    let (vm, ram) = (node.vm()?, GuestRam::of_node(node)?);
    let spend = || {
        let used = || anyhow::Ok(cpu_time(vm.vmm_pid)? + cpu_time(vm.supervisor_pid)?);
        let before = used()?;
        std::thread::sleep(AFTERMATH);
        anyhow::Ok(used()? - before)
    };
    let mut sample = |_| {
        workload.ask(&format!("touch-huge {}", load.mib))?;
        let before = ram.resident()?;
        workload.ask("free")?;
        let spent = spend()?;
        ensure!(before - ram.resident()? > load.size() - Size::mib(32));
        Ok(spent)
    };
    let samples = (1..WORKLOADS)
        .map(&mut sample)
        .collect::<Result<Vec<_>>>()?;
    let idle = spend()?;
    workload.finish()?;
    Ok(samples.into_iter().map(|spent| spent - idle).collect())
}
