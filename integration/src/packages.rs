//! Installs Debian packages where only the sandbox sees them.

use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::{Node, on_host};

/// dpkg, with the options that a sandbox needs.
pub const DPKG: &str = "dpkg --log=/dev/null --path-include='*'";

/// Mounts that go when this is dropped. They are the sandbox's alone.
#[derive(Default)]
pub struct Mounts(Vec<PathBuf>);

impl Mounts {
    pub fn add(&mut self, target: &Path, how: &str) -> Result<()> {
        on_host(&format!("mount {how} {target:?}"))?;
        self.0.push(target.into());
        Ok(())
    }

    /// Sends what is written below `dir` to the directory `name` of the node's.
    pub fn overlay(&mut self, node: &Node, name: &str, dir: &str) -> Result<()> {
        let (upper, work) = (node.path(name), node.path(&format!("{name}.work")));
        on_host(&format!("mkdir {upper:?} {work:?}"))?;
        let options = format!("lowerdir={dir},upperdir={upper:?},workdir={work:?}");
        self.add(Path::new(dir), &format!("-t overlay -o {options} overlay"))
    }

    /// Sends what dpkg writes to the directories `usr` and `dpkg` of the node's.
    pub fn for_dpkg(node: &Node) -> Result<Self> {
        let mut overlays = Self::default();
        overlays.overlay(node, "usr", "/usr")?;
        overlays.overlay(node, "dpkg", "/var/lib/dpkg")?;
        Ok(overlays)
    }
}

impl Drop for Mounts {
    fn drop(&mut self) {
        for target in self.0.iter().rev() {
            on_host(&format!("umount --lazy {target:?}")).unwrap();
        }
    }
}
