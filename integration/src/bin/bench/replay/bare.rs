//! Instances as plain processes in bare VMs. The two ways of reclaiming share everything else: the
//! kernel, the VMM's options, a cached disk for the functions, and a shell that starts them.

use std::net::SocketAddr;

use anyhow::Result;
use parking_lot::Mutex;
use squeezy_integration::{BareVm, BareVmSpec, Reclaim, Size, built};

use super::FUNCTIONS;
use super::fleets::{Fleet, PROGRAM};
use crate::meter::{GuestRam, poll};
use crate::reclaim::bare;

const REGION: Size = Size::mib(4096);

/// Stock virtio-mem plugs an instance's limit before the start, and unplugs as much after the exit.
/// With partitions, each instance binds itself to a new partition.
pub struct Bare {
    is_stock: bool,
    vms: Vec<Mutex<FunctionVm>>,
    rams: Vec<GuestRam>,
}

struct FunctionVm {
    vm: BareVm,
    address: [u8; 4],
    /// The sum of its instances' limits.
    limits: Size,
}

impl Bare {
    pub fn boot(reclaim: Reclaim) -> Result<Self> {
        let spec = BareVmSpec {
            boot_memory: Size::mib(320),
            region: REGION,
            cpus: bare::cpus()?,
            reclaim,
        };
        let (count, disk) = (FUNCTIONS.len().try_into()?, built("functions.img")?);
        let is_stock = reclaim == Reclaim::StockVirtioMem;
        let mut vms = BareVm::boot_linked(&spec, count, Some(&disk))?;
        for (vm, _) in &mut vms {
            if !is_stock {
                vm.request(REGION)?;
            }
            vm.sh("echo 0 >/sys/module/mem_partition/parameters/cache_seconds")?;
            vm.sh("mkdir /functions && mount -t ext4 -o ro /dev/vda /functions")?;
            vm.sh("find /functions -type f -exec workload 'read {}' \\; </dev/null")?;
        }
        let rams = vms.iter().map(|(vm, _)| GuestRam::of_bare([vm])).collect();
        let limits = Size::ZERO;
        let vms = vms.into_iter().map(|(vm, address)| {
            FunctionVm {
                vm,
                address,
                limits,
            }
            .into()
        });
        Ok(Self {
            is_stock,
            vms: vms.collect(),
            rams,
        })
    }
}

impl Fleet for Bare {
    fn start(&self, function: usize, instance: u16) -> Result<SocketAddr> {
        let FunctionVm {
            vm,
            address,
            limits,
        } = &mut *self.vms[function].lock();
        *limits = *limits + FUNCTIONS[function].limit;
        if self.is_stock {
            vm.request(*limits)?;
            poll("a plug", || Ok(vm.plugged()? >= *limits))?;
        }
        let (kind, port) = (FUNCTIONS[function].kind, 1024 + instance);
        let first = if self.is_stock { "ping" } else { "bind" };
        vm.sh(&format!(
            "workload {first} 'exec {PROGRAM} {kind} {port}' >/dev/null & pid{instance}=$!"
        ))?;
        Ok((*address, port).into())
    }

    fn stop(&self, function: usize, instance: u16) -> Result<()> {
        let FunctionVm { vm, limits, .. } = &mut *self.vms[function].lock();
        bare::kill_workload(vm, instance.into())?;
        *limits = *limits - FUNCTIONS[function].limit;
        if self.is_stock {
            vm.request(*limits)?;
        }
        Ok(())
    }

    fn resident(&self, function: usize) -> Result<Size> {
        self.rams[function].resident()
    }
}
