//! Starts a VM's processes, and records them for whichever supervisor attaches.

use std::collections::HashMap;
use std::os::fd::AsFd;

use serde::{Deserialize, Serialize};
use squeezy_config::VmPlan;
use squeezy_protocol::guest::Share;

use super::cap::{self, Cap};
use super::child::Surroundings;
use super::console::Console;
use super::memory::GuestMemory;
use super::process::ProcessId;
use super::qemu::{self, Devices, Started};
use super::{network, share, virtiofsd};
use crate::error::{Context, Result};
use crate::state::VmDir;

const RECORD: &str = "processes.json";
const MARKER: &str = "launched";

#[derive(Serialize, Deserialize)]
pub struct Launched {
    pub vmm: Started,
    pub servers: HashMap<Share, ProcessId>,
}

/// Whether a supervisor has begun to. It may have died before it recorded the processes.
pub fn has_launched(dir: &VmDir) -> bool {
    dir.file(MARKER).exists()
}

pub fn recorded(dir: &VmDir) -> Result<Launched> {
    let record = dir.load(RECORD)?;
    record.ok_or("its supervisor died").context("boot the VM")
}

pub fn launch(dir: &VmDir, plan: &VmPlan, cap: &Cap, console: &Console) -> Result<Launched> {
    cap::require_room(cap::ROOM_FOR_A_VM)?;
    dir.save(MARKER, &())?;
    let surroundings = Surroundings {
        console: console.end().context("open the console")?,
        cgroup: cap.create()?,
    };
    let (mut servers, mut shares) = (HashMap::new(), Vec::new());
    for share in Share::ALL {
        share::create(&dir.file(share.tag())).context("set up the VM's shared directory")?;
        let started = virtiofsd::start(&plan.virtiofsd, dir, share, &surroundings);
        let (server, socket) =
            started.context(format_args!("start {}", plan.virtiofsd.display()))?;
        servers.insert(share, server);
        shares.push((share, socket));
    }

    let (namespace, tap) = network::create()?;
    let devices = Devices {
        memory: GuestMemory::new(plan).context("make a huge tmpfs for the guest's memory")?,
        network: namespace
            .as_fd()
            .try_clone_to_owned()
            .context("hold the VM's network")?,
        tap,
        shares,
    };
    let vmm = qemu::start(dir, plan, devices, &surroundings);
    let vmm = vmm.context(format_args!("start {}", plan.qemu.display()))?;
    let launched = Launched { vmm, servers };
    dir.save(RECORD, &launched).map(|()| launched)
}
