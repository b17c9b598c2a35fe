//! Where instances run. As in the paper, each function has a VM, so memory has to pass through the
//! host to get from one function to another.

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use parking_lot::Mutex;
use procfs::process::Process;
use squeezy_integration::host::{self, PodNetwork};
use squeezy_integration::{Node, Run, SNAPSHOT, Session, Size, Tasks, built, together};
use squeezy_state::VmDir;

use super::{FUNCTIONS, Function, MOST_INSTANCES};
use crate::meter::GuestRam;

pub const PROGRAM: &str = "/functions/function";
/// The models are in the cache, which ages once sleep has unmapped it.
const SLEEP: &str = "sleep_after_seconds = 4\ncache_seconds = 12";

/// By then a guest has given back the kernel memory that held a dump.
const RECALL: Duration = Duration::from_secs(15);

/// An instance's number is never used again.
pub trait Fleet: Sync {
    /// Returns where it will listen.
    fn start(&self, function: usize, instance: u16) -> Result<SocketAddr>;
    /// Does not wait for the memory.
    fn stop(&self, function: usize, instance: u16) -> Result<()>;
    /// What the host spends on the function's VM, or on its processes if it has none.
    fn resident(&self, function: usize) -> Result<Size>;
}

#[derive(Clone, Copy, PartialEq)]
pub enum Runtime {
    Squeezy,
    SqueezyWithSleep,
    SqueezyWithSnapshots,
    Runc,
}

/// Instances as containers.
pub struct Contained {
    runtime: Runtime,
    running: Mutex<HashMap<u16, (Session, PodNetwork)>>,
    /// The one that has been free for longest is first. Its client has yet to clean up.
    free: Mutex<VecDeque<(Option<Session>, PodNetwork)>>,
    tasks: Tasks,
    rams: Vec<GuestRam>,
    node: Node,
}

fn in_pool<'a>(node: &'a Node, function: usize, id: &str) -> Run<'a> {
    node.run(id)
        .annotation("io.containerd.squeezy.pool", FUNCTIONS[function].kind)
}

/// What a function's processes on the host have: their share of each page, and their page tables.
fn on_the_host(function: &Function) -> Size {
    let of_process = |pid| {
        let process = Process::new(pid).ok()?;
        let rollup = process.smaps_rollup().ok()?.memory_map_rollup;
        let pages = rollup.iter().next()?.extension.map.get("Pss")?;
        Some(Size::new(pages + (process.status().ok()?.vmpte? << 10)))
    };
    let command = format!("{PROGRAM} {}", function.kind);
    let processes = host::processes().into_iter();
    let its = processes.filter(|(_, line)| line.starts_with(&command));
    its.filter_map(|(pid, _)| of_process(pid)).sum()
}

impl Contained {
    pub fn boot(runtime: Runtime) -> Result<Self> {
        let sleep = if runtime == Runtime::SqueezyWithSleep {
            SLEEP
        } else {
            ""
        };
        let node = Node::start()?;
        let snapshots = node.snapshots_config();
        node.set_config(&format!(
            "{snapshots}[vm]\nmax_memory = '4Gi'\nidle_seconds = 86400\n{sleep}"
        ))?;
        together(&Vec::from_iter(0..FUNCTIONS.len()), |&function| {
            let (id, network) = (
                format!("warm{function}"),
                PodNetwork::new(function.try_into()?)?,
            );
            let warm = in_pool(&node, function, &id).on_runc(runtime == Runtime::Runc);
            warm.flags(&network.flags())
                .sh("workload 'touch 4'")?
                .success()
        })?;
        let count = u8::try_from(2 * MOST_INSTANCES * FUNCTIONS.len())?;
        let first = u8::try_from(FUNCTIONS.len())?;
        let free = (first..first + count).map(|number| Ok((None, PodNetwork::new(number)?)));
        let ram = |function: &Function| {
            let mut vms = Vec::new();
            for dir in VmDir::live()? {
                if dir.identity()?.pool.split.as_deref() == Some(function.kind) {
                    vms.push(host::status(dir.path())?);
                }
            }
            GuestRam::of_vms(vms)
        };
        let fleet = Self {
            runtime,
            running: Mutex::default(),
            free: Mutex::new(free.collect::<Result<_>>()?),
            tasks: node.tasks()?,
            rams: FUNCTIONS.iter().map(ram).collect::<Result<_>>()?,
            node,
        };
        if runtime == Runtime::SqueezyWithSnapshots {
            fleet.take_snapshots()?;
        }
        Ok(fleet)
    }

    /// Leaves the node as if it had run each function before, with its VMs empty again.
    fn take_snapshots(&self) -> Result<()> {
        let instances = || (0..FUNCTIONS.len()).zip(u16::MAX / 2..);
        instances().try_for_each(|(function, number)| self.start(function, number).map(drop))?;
        self.node.wait_for_snapshots(FUNCTIONS.len())?;
        instances().try_for_each(|(function, number)| self.stop(function, number))?;
        std::thread::sleep(RECALL);
        Ok(())
    }
}

impl Drop for Contained {
    /// runc's containers would outlast the node, and keep their ids from the next run.
    fn drop(&mut self) {
        for instance in self.running.lock().keys() {
            if let Err(error) = self.node.remove(&format!("i{instance}")) {
                eprintln!("an instance could not be removed: {error}");
            }
        }
    }
}

impl Fleet for Contained {
    fn start(&self, function: usize, instance: u16) -> Result<SocketAddr> {
        let (last_client, network) = self.free.lock().pop_front().context("no network")?;
        last_client.map(|mut client| client.wait()).transpose()?;
        let run = in_pool(&self.node, function, &format!("i{instance}"));
        let run = run.limit(FUNCTIONS[function].limit).flags(&network.flags());
        let run = run.mount(built("functions")?, "/functions", "rbind:ro");
        let run = run.on_runc(self.runtime == Runtime::Runc).flags(&["--rm"]);
        let has_snapshots = self.runtime == Runtime::SqueezyWithSnapshots;
        let run = run.annotation(SNAPSHOT, &has_snapshots.to_string());
        let client = Session::start(run.command(&[PROGRAM, FUNCTIONS[function].kind, "80"]))?;
        let address = network.address(80);
        self.running.lock().insert(instance, (client, network));
        Ok(address)
    }

    fn stop(&self, _: usize, instance: u16) -> Result<()> {
        self.tasks.kill(&format!("i{instance}"))?;
        let (client, network) = self
            .running
            .lock()
            .remove(&instance)
            .context("no instance")?;
        self.free.lock().push_back((Some(client), network));
        Ok(())
    }

    fn resident(&self, function: usize) -> Result<Size> {
        match self.runtime {
            Runtime::Runc => Ok(on_the_host(&FUNCTIONS[function])),
            _ => self.rams[function].resident(),
        }
    }
}
