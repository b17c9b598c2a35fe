//! Where each controller is mounted. This is cached, since on v1 it means reading the mount table.

use std::io;
use std::path::PathBuf;
use std::sync::LazyLock;

use cgroups_rs::fs::cpu::CpuController;
use cgroups_rs::fs::cpuset::CpuSetController;
use cgroups_rs::fs::memory::MemController;
use cgroups_rs::fs::pid::PidController;
use cgroups_rs::fs::{Subsystem, hierarchies};

use crate::Cgroup;

static IS_V2: LazyLock<bool> = LazyLock::new(hierarchies::is_cgroup2_unified_mode);
static ROOTS: LazyLock<Vec<Subsystem>> = LazyLock::new(|| hierarchies::auto().subsystems());

pub fn is_v2() -> bool {
    *IS_V2
}

pub fn pick<T>(v1: T, v2: T) -> T {
    if is_v2() { v2 } else { v1 }
}

impl Cgroup {
    /// `None` means that the host lacks the controller.
    fn controller<T>(&self, name: &str, new: fn(PathBuf, PathBuf, bool) -> T) -> Option<T> {
        let root = ROOTS.iter().find(|root| root.controller_name() == name)?;
        let root = root.to_controller().path();
        Some(new(root.join(&self.0), root.into(), is_v2()))
    }

    pub(crate) fn memory_controller(&self) -> io::Result<MemController> {
        let controller = self.controller("memory", MemController::new);
        controller.ok_or_else(|| io::Error::other("there is no memory controller"))
    }

    pub(crate) fn cpu_controller(&self) -> Option<CpuController> {
        self.controller("cpu", CpuController::new)
    }

    pub(crate) fn cpuset_controller(&self) -> Option<CpuSetController> {
        self.controller("cpuset", CpuSetController::new)
    }

    pub(crate) fn pids_controller(&self) -> Option<PidController> {
        self.controller("pids", PidController::new)
    }
}
