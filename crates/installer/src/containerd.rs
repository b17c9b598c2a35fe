//! The node's containerd, and how a change to its config takes effect.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;
use squeezy_layout::replace;

use crate::{on_node, run};

#[derive(Args)]
pub struct Containerd {
    /// containerd's config file
    #[arg(long, default_value = "/etc/containerd/config.toml")]
    config: PathBuf,
    /// containerd's socket
    #[arg(long, default_value = "/run/containerd/containerd.sock")]
    pub address: PathBuf,
    /// A shell command that returns once containerd has restarted
    #[arg(long, default_value = "systemctl restart containerd")]
    restart: String,
}

impl Containerd {
    pub fn config(&self) -> Result<Option<String>> {
        let doing = || format!("read {}", self.config.display());
        match fs::read_to_string(&self.config) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            text => text.map(Some).with_context(doing),
        }
    }

    fn write(&self, config: Option<&str>) -> Result<()> {
        let path = self.config.canonicalize().unwrap_or(self.config.clone());
        let Some(config) = config else {
            if path.exists() {
                fs::remove_file(path)?;
            }
            return Ok(());
        };
        let mode = path.metadata().map(|it| it.permissions().mode());
        Ok(replace(&path, config.as_bytes(), mode.unwrap_or(0o644))?)
    }

    fn restart(&self) -> Result<()> {
        println!("Restarting containerd.");
        let mut shell = on_node("sh");
        run(shell.args(["-c", &self.restart]), "restart containerd")
    }

    /// Writes the config and restarts containerd, if needed. A failed restart is rolled back.
    pub fn apply(&self, config: Option<&str>) -> Result<()> {
        let old = self.config()?;
        let pending = self.config.with_extension("squeezy-pending");
        if old.as_deref() == config && !pending.exists() {
            return Ok(());
        }
        replace(&pending, b"", 0o600)?;
        self.write(config)?;
        let restarted = self.restart();
        if restarted.is_err() {
            println!("Putting the old config back.");
            self.write(old.as_deref())?;
            let _ = self.restart();
        }
        fs::remove_file(pending)?;
        restarted
    }
}
