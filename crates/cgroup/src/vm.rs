//! The cgroup of a VM's processes. Its path follows from the VM's name and identity, so a new
//! supervisor finds it with no record.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::ops::Deref;
use std::path::Path;

use cgroups_rs::fs::Controller;
use squeezy_util::Size;

use crate::hierarchy::{is_v2, pick};
use crate::{Cgroup, Driver, Owned, naming, retry, weight};

/// How deep in the hierarchy the kubelet's cgroup for all pods is looked for.
const MAX_DEPTH: usize = 3;

#[derive(Clone)]
pub struct VmCgroup {
    top: Owned,
    /// The cgroup of the VM's processes. It is `top`, unless `top` is a scope: then it is a child
    /// of `top`, and the supervisor is in a sibling.
    own: Owned,
    is_among_pods: bool,
}

impl Deref for VmCgroup {
    type Target = Owned;

    fn deref(&self) -> &Owned {
        &self.own
    }
}

/// The parent of a VM's cgroup. `pods` is the kubelet's cgroup for all pods, if the VM is in it.
fn parent(pods: Option<&Path>, driver: Driver) -> Cgroup {
    match (pods, driver) {
        (Some(pods), _) => Cgroup::at(pods),
        (None, Driver::Systemd) => Cgroup::at("system.slice"),
        (None, Driver::Cgroupfs) => Cgroup::root(),
    }
}

impl VmCgroup {
    /// The cgroup of the VM with this name. `pods` is as for [`parent`].
    pub fn new(name: &str, pods: Option<&Path>, driver: Driver) -> Self {
        let name = match pods {
            // The kubelet takes a cgroup with "pod" in its name for a pod, and kills unknown pods.
            Some(_) => format!("squeezy-{}", name.replace("pod", "p_d")),
            None => format!("squeezy-{name}"),
        };
        let top = Owned::subtree(&parent(pods, driver), &name, driver);
        Self {
            own: (top.scope.as_ref()).map_or_else(|| top.clone(), |_| top.child("vm")),
            top,
            is_among_pods: pods.is_some(),
        }
    }

    /// The CPUs that a new VM would have.
    pub fn cpus_for(pods: Option<&Path>, driver: Driver) -> io::Result<BTreeSet<usize>> {
        parent(pods, driver).cpus()
    }

    /// Every existing cgroup that may belong to the VM with this name.
    pub fn find(name: &str) -> Vec<Self> {
        let drivers = [Driver::Cgroupfs, Driver::Systemd];
        let under = |pods: Option<&Path>| drivers.map(|driver| Self::new(name, pods, driver));
        let (mut found, mut level) = (Vec::from(under(None)), vec![Cgroup::root()]);
        for _ in 0..MAX_DEPTH {
            level = level.iter().flat_map(Cgroup::children).collect();
            found.extend(level.iter().flat_map(|pods| under(Some(&pods.0))));
        }
        found.retain(|cgroup| cgroup.exists());
        found
    }

    /// Whether Squeezy writes the CPU weight to the cgroup's files. systemd sets a scope's weight.
    fn owns_cpu_weight(&self) -> bool {
        self.is_among_pods && self.scope.is_none()
    }

    /// On v1, the VM's cgroups in the cpu and cpuset hierarchies.
    fn v1_cgroups(&self) -> Vec<Box<dyn Controller>> {
        let cpu = self.top.cpu_controller().filter(|_| self.owns_cpu_weight());
        let cpu = cpu.map(|cpu| Box::new(cpu) as _);
        let cpuset = self.top.cpuset_controller().map(|set| Box::new(set) as _);
        (cpu.into_iter().chain(cpuset).filter(|_| !is_v2())).collect()
    }

    /// Makes the cgroup. With systemd, this process moves into a sibling cgroup in the same scope.
    pub fn create(&self, limit: Size) -> io::Result<()> {
        if self.scope.is_some() {
            self.top.child("supervisor").admit(std::process::id())?;
        }
        match self.owns_cpu_weight() {
            true => self.make_with(&["memory", "cpu"])?,
            false => self.make()?,
        }
        for cgroup in self.v1_cgroups() {
            naming(cgroup.path(), cgroup.create())?;
        }
        self.set_limit(limit)
    }

    /// Opens the `cgroup.procs` files, to which a process writes `0` to join the VM's cgroups.
    pub fn entrances(&self) -> io::Result<Vec<File>> {
        let open = |dir: &Path| {
            let path = dir.join("cgroup.procs");
            naming(&path, File::options().write(true).open(&path))
        };
        let (v1_cgroups, own) = (self.v1_cgroups(), self.dir()?);
        let dirs = v1_cgroups.iter().map(|cgroup| cgroup.path()).chain([&*own]);
        dirs.map(open).collect()
    }

    /// Sets the CPU weight of a VM in the kubelet's cgroup. Any other VM keeps the host's default.
    pub fn set_cpu_shares(&self, shares: u64) -> io::Result<()> {
        let value = pick(shares, weight(shares));
        match (&self.scope, self.cpu_controller()) {
            (Some(scope), _) if self.is_among_pods => {
                scope.set(pick("CPUShares", "CPUWeight"), value)
            }
            (None, Some(cpu)) if self.is_among_pods => naming(cpu.path(), cpu.set_shares(value)),
            _ => Ok(()),
        }
    }

    /// Kills the VM's processes, and removes its cgroups.
    pub fn remove(&self) -> io::Result<()> {
        self.own.remove()?;
        let remove = |cgroup: Box<dyn Controller>| retry(|| naming(cgroup.path(), cgroup.delete()));
        self.v1_cgroups().into_iter().try_for_each(remove)
    }
}
