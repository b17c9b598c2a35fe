//! The cgroups that the kubelet has for its pods, on v1 or v2.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::Size;

/// A cgroup, by its absolute path in each hierarchy.
pub struct HostCgroup(pub String);

fn is_v2() -> bool {
    Path::new("/sys/fs/cgroup/cgroup.controllers").exists()
}

fn as_the_kubelet_writes(shares: u64) -> u64 {
    let weight = 1 + (shares - 2) * 9999 / 262_142;
    if is_v2() { weight } else { shares }
}

impl HostCgroup {
    pub fn of_all_pods() -> Self {
        Self("/kubepods".into())
    }

    pub fn of_process(pid: u32) -> Result<Self> {
        let lines = fs::read_to_string(format!("/proc/{pid}/cgroup"))?;
        let key = if is_v2() { "0::" } else { ":memory:" };
        let path = lines.lines().find_map(|line| line.split_once(key));
        Ok(Self(path.context("no memory cgroup")?.1.into()))
    }

    pub fn dir(&self, controller: &str) -> PathBuf {
        let hierarchy = if is_v2() { "" } else { controller };
        format!("/sys/fs/cgroup/{hierarchy}{}", self.0).into()
    }

    fn file(&self, controller: &str, v1: &str, v2: &str) -> PathBuf {
        let name = if is_v2() { v2 } else { v1 };
        self.dir(controller).join(format!("{controller}.{name}"))
    }

    fn number(&self, controller: &str, v1: &str, v2: &str) -> Result<u64> {
        let file = self.file(controller, v1, v2);
        let text = fs::read_to_string(&file).with_context(|| format!("read {file:?}"))?;
        Ok(text.trim().parse()?)
    }

    pub fn usage(&self) -> Result<Size> {
        let bytes = self.number("memory", "usage_in_bytes", "current");
        bytes.map(Size::new)
    }

    /// Its usage without idle cache, as the kubelet counts it.
    pub fn working_set(&self) -> Result<Size> {
        let key = if is_v2() {
            "inactive_file "
        } else {
            "total_inactive_file "
        };
        let stat = fs::read_to_string(self.file("memory", "stat", "stat"))?;
        let idle = stat.lines().find_map(|line| line.strip_prefix(key));
        Ok(self.usage()? - Size::new(idle.context("no such figure")?.parse()?))
    }

    pub fn limit(&self) -> Result<Size> {
        let bytes = self.number("memory", "limit_in_bytes", "max");
        bytes.map(Size::new)
    }

    /// Writes one of a controller's files. As the kubelet does, it first gives the cgroup that controller.
    fn set(&self, controller: &str, v1: &str, v2: &str, value: u64) -> Result<()> {
        let dir = self.dir(controller);
        fs::create_dir_all(&dir)?;
        let above = dir.ancestors().skip(1);
        let above = above.map(|dir| dir.join("cgroup.subtree_control"));
        for file in Vec::from_iter(above.take_while(|file| file.exists()))
            .iter()
            .rev()
        {
            fs::write(file, format!("+{controller}"))?;
        }
        Ok(fs::write(self.file(controller, v1, v2), value.to_string())?)
    }

    pub fn set_limit(&self, limit: Size) -> Result<()> {
        self.set("memory", "limit_in_bytes", "max", limit.bytes())
    }

    pub fn set_tasks(&self, most: u64) -> Result<()> {
        self.set("pids", "max", "max", most)
    }

    /// In microseconds for each 100 ms.
    pub fn set_cpu_quota(&self, micros: u64) -> Result<()> {
        self.set("cpu", "cfs_quota_us", "max", micros)
    }

    pub fn set_cpu_shares(&self, shares: u64) -> Result<()> {
        self.set("cpu", "shares", "weight", as_the_kubelet_writes(shares))
    }

    /// Whether its weight is what the kubelet would make of these shares.
    pub fn has_cpu_shares(&self, shares: u64) -> Result<bool> {
        Ok(self.number("cpu", "shares", "weight")? == as_the_kubelet_writes(shares))
    }
}
