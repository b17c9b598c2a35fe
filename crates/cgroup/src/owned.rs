//! A cgroup in one of Squeezy's own subtrees. No other cgroup is ever written.

use std::io;
use std::ops::Deref;

use cgroups_rs::CgroupPid;
use cgroups_rs::fs::{Controller, hierarchies};
use rustix::process::{Pid, Signal, kill_process};
use squeezy_util::Size;

use crate::hierarchy::is_v2;
use crate::scope::Scope;
use crate::{Cgroup, Driver, naming, retry};

#[derive(Clone)]
pub struct Owned {
    cgroup: Cgroup,
    /// Under systemd, the scope at the top of the subtree. systemd makes and removes that cgroup.
    pub(crate) scope: Option<Scope>,
}

impl Deref for Owned {
    type Target = Cgroup;

    fn deref(&self) -> &Cgroup {
        &self.cgroup
    }
}

impl Owned {
    /// The top of a subtree in `parent`. It is a scope if `parent` is a systemd slice.
    pub fn subtree(parent: &Cgroup, name: &str, driver: Driver) -> Self {
        let scope = Scope::new(parent, name).filter(|_| driver == Driver::Systemd);
        let cgroup = (scope.as_ref()).map_or_else(|| parent.join(name), Scope::cgroup);
        Self { cgroup, scope }
    }

    pub fn child(&self, name: &str) -> Self {
        Self {
            cgroup: self.join(name),
            scope: self.scope.clone(),
        }
    }

    /// Makes the cgroup, with the memory controller and no swap. Its scope must have started.
    pub fn make(&self) -> io::Result<()> {
        self.make_with(&["memory"])
    }

    pub(crate) fn make_with(&self, controllers: &[&str]) -> io::Result<()> {
        let memory = self.memory_controller()?;
        let made = match &self.scope {
            // As runc does, this turns the controllers on in each cgroup above.
            None if is_v2() => {
                let names = Some(controllers.iter().map(ToString::to_string).collect());
                let new = cgroups_rs::fs::Cgroup::new_with_specified_controllers;
                new(hierarchies::auto(), &self.cgroup.0, names).map(drop)
            }
            _ => memory.create(),
        };
        naming(memory.path(), made)?;
        let unswapped = match is_v2() {
            false => memory.set_swappiness(0),
            true if memory.path().join("memory.swap.max").exists() => memory.set_memswap_limit(0),
            // The kernel has no swap.
            true => Ok(()),
        };
        naming(memory.path(), unswapped)
    }

    /// Moves a process into the cgroup, which is made if need be. The first process starts the
    /// scope, which then lasts until it is empty.
    pub fn admit(&self, pid: u32) -> io::Result<()> {
        let memory = self.memory_controller()?;
        let enter = || {
            let id = CgroupPid::from(u64::from(pid));
            naming(memory.path(), memory.add_task_by_tgid(&id))
        };
        match &self.scope {
            _ if self.exists() => enter(),
            None => self.make().and_then(|()| enter()),
            Some(scope) => {
                scope.start(pid)?;
                naming(memory.path(), memory.create())?;
                // On v2, a cgroup that has processes can give its children no controller.
                enter()?;
                scope.pass_memory_down()?;
                self.make()
            }
        }
    }

    pub fn set_limit(&self, limit: Size) -> io::Result<()> {
        let memory = self.memory_controller()?;
        let bytes = limit.bytes().try_into().unwrap_or(-1);
        naming(memory.path(), memory.set_limit(bytes))
    }

    /// Kills the processes in the cgroup and its descendants, and removes those cgroups. Succeeds
    /// if there is no such cgroup. systemd removes a scope when the last process has left.
    pub fn remove(&self) -> io::Result<()> {
        for cgroup in self.children() {
            let scope = self.scope.clone();
            Self { cgroup, scope }.remove()?;
        }
        if (self.scope.as_ref()).is_some_and(|scope| scope.cgroup().0 == self.cgroup.0) {
            return Ok(());
        }
        let memory = self.memory_controller()?;
        retry(|| {
            let members = memory.procs().into_iter();
            for pid in members.filter_map(|id| Pid::from_raw(id.pid.try_into().ok()?)) {
                let _ = kill_process(pid, Signal::KILL);
            }
            naming(memory.path(), memory.delete())
        })
    }
}
