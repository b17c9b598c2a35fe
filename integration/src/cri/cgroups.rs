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

    pub fn limit(&self) -> Result<Size> {
        let bytes = self.number("memory", "limit_in_bytes", "max");
        bytes.map(Size::new)
    }

    pub fn set_limit(&self, limit: Size) -> Result<()> {
        let file = self.file("memory", "limit_in_bytes", "max");
        Ok(fs::write(file, limit.bytes().to_string())?)
    }

    /// Whether its weight is what the kubelet would make of these shares.
    pub fn has_cpu_shares(&self, shares: u64) -> Result<bool> {
        let weight = 1 + (shares - 2) * 9999 / 262_142;
        Ok(self.number("cpu", "shares", "weight")? == if is_v2() { weight } else { shares })
    }
}
