//! The CPU weight of a VM that is among the kubelet's pods. Any other keeps the host's default.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use nix::unistd::Pid;

use super::{Cgroup, ROOT, naming, write};

/// As the kubelet converts them for the cgroups beside the VM's.
fn weight(shares: u64) -> u64 {
    1 + shares.saturating_sub(2) * 9999 / 262_142
}

impl Cgroup {
    /// On v1, its twin in the CPU's hierarchy, unless that is systemd's to make.
    pub(super) fn cpu_twin(&self) -> Option<PathBuf> {
        let has_one = self.is_among_pods && !self.is_v2 && self.scope.is_none();
        has_one.then(|| Path::new(ROOT).join("cpu").join(&self.name))
    }

    /// Makes the twin, and opens the file to which a process writes `0` to join it.
    pub fn cpu_entrance(&self) -> io::Result<Option<File>> {
        let open = |dir: PathBuf| {
            fs::create_dir_all(&dir)?;
            File::options().write(true).open(dir.join("cgroup.procs"))
        };
        let twin = self.cpu_twin();
        twin.map(|dir| naming(&dir, open(dir.clone()))).transpose()
    }

    pub fn set_cpu_shares(&self, shares: u64) -> io::Result<()> {
        match (&self.scope, self.cpu_twin()) {
            _ if !self.is_among_pods => Ok(()),
            (Some(scope), _) if self.is_v2 => scope.set("CPUWeight", weight(shares)),
            (Some(scope), _) => scope.set("CPUShares", shares),
            (None, Some(twin)) => write(twin.join("cpu.shares"), &shares.to_string()),
            (None, None) => write(self.dir.join("cpu.weight"), &weight(shares).to_string()),
        }
    }

    pub fn threads(&self) -> io::Result<Vec<Pid>> {
        let listed = self.read(self.pick("tasks", "cgroup.threads"))?;
        let ids = listed.lines().flat_map(str::parse);
        Ok(ids.map(Pid::from_raw).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_span_the_range_of_weights() {
        assert_eq!([2, 1024, 1 << 18].map(weight), [1, 39, 10_000]);
    }
}
