//! The host's cgroups, on v1 or v2.
//!
//! A [`Cgroup`] is any cgroup, and can only be read. An [`Owned`] cgroup is in one of Squeezy's
//! subtrees, and can be written too. Under systemd, such a subtree is a delegated scope.
//!
//! ```text
//! kubepods ─┬─ squeezy-NAME                          ours: a VM
//!           ╰─ burstable ─ podUID ─ squeezy-payers-ID   ours: a pod's payers
//! ```
//!
//! Everything here blocks.

mod hierarchy;
mod limits;
mod memory;
mod owned;
mod scope;
mod systemd;
mod vm;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{fs, io};

use cgroups_rs::fs::Controller;
use serde::{Deserialize, Serialize};
use squeezy_util::cpus;

pub use self::limits::{Limits, Quota, weight};
pub use self::memory::Memory;
pub use self::owned::Owned;
pub use self::vm::VmCgroup;

const TIMEOUT: Duration = Duration::from_secs(20);
/// The CPUs that `isolcpus` keeps the scheduler from using.
const ISOLATED_CPUS: &str = "/sys/devices/system/cpu/isolated";

/// Who makes our cgroups on the host.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Driver {
    Cgroupfs,
    Systemd,
}

impl Driver {
    /// The driver that suits this host. Where systemd runs, it owns the hierarchy.
    pub fn detect() -> Self {
        match Path::new("/run/systemd/system").is_dir() {
            true => Self::Systemd,
            false => Self::Cgroupfs,
        }
    }

    /// Whether the host has what this driver needs. Returns the hierarchy's version.
    pub fn check(self) -> io::Result<&'static str> {
        if self == Self::Systemd && Self::detect() != self {
            let cause = "the driver is systemd, which is not running";
            return Err(io::Error::other(cause));
        }
        Cgroup::root().dir()?;
        Ok(hierarchy::pick("v1", "v2"))
    }
}

/// A cgroup, by its relative path in each hierarchy. It need not exist.
#[derive(Clone)]
pub struct Cgroup(PathBuf);

impl Cgroup {
    pub fn at(name: impl Into<PathBuf>) -> Self {
        Self(name.into())
    }

    fn root() -> Self {
        Self::at("")
    }

    fn join(&self, name: impl AsRef<Path>) -> Self {
        Self(self.0.join(name))
    }

    /// The cgroup's directory in the hierarchy that has the memory controller.
    pub fn dir(&self) -> io::Result<PathBuf> {
        Ok(self.memory_controller()?.path().into())
    }

    pub fn exists(&self) -> bool {
        self.dir().is_ok_and(|dir| dir.exists())
    }

    fn children(&self) -> Vec<Self> {
        let entries = self.dir().and_then(fs::read_dir).into_iter().flatten();
        let dirs = entries.flatten().filter(|entry| entry.path().is_dir());
        dirs.map(|dir| self.join(dir.file_name())).collect()
    }

    pub fn threads(&self) -> io::Result<Vec<i32>> {
        let threads = self.memory_controller()?.tasks().into_iter();
        Ok(threads.flat_map(|id| id.pid.try_into()).collect())
    }

    /// The CPUs that the scheduler can use for this cgroup, whatever the caller's own affinity.
    pub fn cpus(&self) -> io::Result<BTreeSet<usize>> {
        let read = |path: &Path| cpus::parse(&fs::read_to_string(path).ok()?);
        // cgroups-rs knows only the file's v1 name.
        let name = hierarchy::pick("cpuset.effective_cpus", "cpuset.cpus.effective");
        let own = |path| read(&Self::at(path).cpuset_controller()?.path().join(name));
        let all = (self.0.ancestors().filter_map(own))
            .find(|cpus| !cpus.is_empty())
            .or_else(|| read(Path::new("/sys/devices/system/cpu/online")))
            .ok_or_else(|| io::Error::other("the host lists no CPUs"))?;
        let balanced = &all - &read(Path::new(ISOLATED_CPUS)).unwrap_or_default();
        Ok(if balanced.is_empty() { all } else { balanced })
    }
}

/// Puts a path in front of an error's text.
fn naming<T>(path: &Path, result: Result<T, impl std::fmt::Display>) -> io::Result<T> {
    result.map_err(|error| io::Error::other(format!("{}: {error}", path.display())))
}

/// Polls until `attempt` succeeds, or gives its last error.
fn retry(mut attempt: impl FnMut() -> io::Result<()>) -> io::Result<()> {
    let deadline = Instant::now() + TIMEOUT;
    loop {
        match attempt() {
            Err(_) if Instant::now() < deadline => std::thread::sleep(Duration::from_millis(5)),
            result => return result,
        }
    }
}
