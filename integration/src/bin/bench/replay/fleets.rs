//! Where instances run. As in the paper, each function has a VM, so memory has to pass through the
//! host to get from one function to another.

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result};
use squeezy_host::state::VmDir;
use squeezy_integration::host::PodNetwork;
use squeezy_integration::{BareVm, BareVmSpec, Node, Reclaim, Run, Session, Size, Tasks, together};

use super::{FUNCTIONS, Function, MOST_INSTANCES};
use crate::meter::{GuestRam, poll};
use crate::reclaim::bare;

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// An instance's number is never used again.
pub trait Fleet: Sync {
    /// Returns where it will listen.
    fn start(&self, function: usize, instance: u16) -> Result<SocketAddr>;
    /// Does not wait for the memory.
    fn stop(&self, function: usize, instance: u16) -> Result<()>;
    fn ram(&self, function: usize) -> &GuestRam;
}

pub struct Squeezy {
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

impl Squeezy {
    pub fn boot() -> Result<Self> {
        let node = Node::with_config("vm.max_memory = '4Gi'\nvm.idle_seconds = 86400")?;
        together(&Vec::from_iter(0..FUNCTIONS.len()), |&function| {
            let (id, network) = (
                format!("warm{function}"),
                PodNetwork::new(function.try_into()?)?,
            );
            let warm = in_pool(&node, function, &id).flags(&network.flags());
            warm.sh("workload 'read /large' 'touch 4'")?.success()
        })?;
        let count = u8::try_from(2 * MOST_INSTANCES * FUNCTIONS.len())?;
        let first = u8::try_from(FUNCTIONS.len())?;
        let free = (first..first + count).map(|number| Ok((None, PodNetwork::new(number)?)));
        let ram = |function: &Function| {
            let mut vms = Vec::new();
            for dir in VmDir::live()? {
                if dir.identity()?.pool.split.as_deref() == Some(function.kind) {
                    vms.push(squeezy_integration::host::status(dir.path())?);
                }
            }
            GuestRam::of_vms(vms)
        };
        Ok(Self {
            running: Mutex::default(),
            free: Mutex::new(free.collect::<Result<_>>()?),
            tasks: node.tasks()?,
            rams: FUNCTIONS.iter().map(ram).collect::<Result<_>>()?,
            node,
        })
    }
}

impl Fleet for Squeezy {
    fn start(&self, function: usize, instance: u16) -> Result<SocketAddr> {
        let (last_client, network) = lock(&self.free).pop_front().context("no network")?;
        last_client.map(|mut client| client.wait()).transpose()?;
        let run = in_pool(&self.node, function, &format!("i{instance}"));
        let run = run.limit(FUNCTIONS[function].limit).flags(&network.flags());
        let serve = FUNCTIONS[function].command(80);
        let client = Session::start(run.flags(&["--rm"]).command(&["workload", &serve]))?;
        let address = network.address(80);
        lock(&self.running).insert(instance, (client, network));
        Ok(address)
    }

    fn stop(&self, _: usize, instance: u16) -> Result<()> {
        self.tasks.kill(&format!("i{instance}"))?;
        let (client, network) = lock(&self.running)
            .remove(&instance)
            .context("no instance")?;
        lock(&self.free).push_back((Some(client), network));
        Ok(())
    }

    fn ram(&self, function: usize) -> &GuestRam {
        &self.rams[function]
    }
}

/// It plugs an instance's limit before the start, and unplugs as much after the exit.
pub struct Stock {
    vms: Vec<Mutex<StockVm>>,
    rams: Vec<GuestRam>,
}

struct StockVm {
    vm: BareVm,
    address: [u8; 4],
    requested: Size,
}

impl Stock {
    pub fn boot() -> Result<Self> {
        let spec = BareVmSpec {
            boot_memory: Size::mib(256),
            region: Size::mib(4096),
            cpus: bare::cpus()?,
            reclaim: Reclaim::StockVirtioMem,
        };
        let mut vms = BareVm::boot_linked(&spec, FUNCTIONS.len().try_into()?)?;
        for (vm, _) in &mut vms {
            vm.sh("workload 'write /large 16' </dev/null")?;
        }
        let rams = vms.iter().map(|(vm, _)| GuestRam::of_bare([vm])).collect();
        let requested = Size::ZERO;
        let vms = vms.into_iter().map(|(vm, address)| {
            StockVm {
                vm,
                address,
                requested,
            }
            .into()
        });
        Ok(Self {
            vms: vms.collect(),
            rams,
        })
    }
}

impl Fleet for Stock {
    fn start(&self, function: usize, instance: u16) -> Result<SocketAddr> {
        let StockVm {
            vm,
            address,
            requested,
        } = &mut *lock(&self.vms[function]);
        *requested = *requested + FUNCTIONS[function].limit;
        vm.request(*requested)?;
        poll("a plug", || Ok(vm.plugged()? >= *requested))?;
        let port = 1024 + instance;
        let serve = FUNCTIONS[function].command(port);
        vm.sh(&format!("workload '{serve}' >/dev/null & pid{instance}=$!"))?;
        Ok((*address, port).into())
    }

    fn stop(&self, function: usize, instance: u16) -> Result<()> {
        let StockVm { vm, requested, .. } = &mut *lock(&self.vms[function]);
        bare::kill_workload(vm, instance.into())?;
        *requested = *requested - FUNCTIONS[function].limit;
        vm.request(*requested)
    }

    fn ram(&self, function: usize) -> &GuestRam {
        &self.rams[function]
    }
}
