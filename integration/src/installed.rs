//! A copy of Squeezy that a test may change under its node.

use std::path::PathBuf;

use anyhow::Result;

use crate::{Containerd, Node, built, on_host};

pub struct Installed(tempfile::TempDir);

impl Installed {
    pub fn new() -> Result<Self> {
        let installed = Self(tempfile::tempdir_in("/run")?);
        installed.reinstall().map(|()| installed)
    }

    /// Replaces each file, as an upgrade does.
    pub fn reinstall(&self) -> Result<()> {
        let (from, to) = (built("dist/.")?, self.0.path());
        on_host(&format!("cp -a --remove-destination {from:?} {to:?}")).map(drop)
    }

    pub fn path(&self, inner: &str) -> PathBuf {
        self.0.path().join(inner)
    }

    pub fn node(&self, config: &str) -> Result<Node> {
        let prefix = Some(self.path(""));
        Node::new(
            Containerd {
                prefix,
                ..Containerd::default()
            },
            config,
        )
    }
}
