//! Placeholders: short-lived host processes, each with the command line of a guest process.
//!
//! `nerdctl top` passes a task's pids to the host's `ps`, where guest pids would name unrelated
//! processes. A placeholder runs as nobody, since the guest must not choose a host uid.

use std::collections::HashMap;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use slog::{Logger, warn};
use squeezy_api::agent::printable;
use squeezy_error::{Context, Result};
use squeezy_protocol::agent::Listed;
use tokio::process::{Child, Command};
use tokio::sync::Mutex;

use super::stand_in::NOBODY;

/// The environment variable that marks a placeholder. Its arguments cannot: the guest chooses them.
pub const VARIABLE: &str = "SQUEEZY_PLACEHOLDER";
const LIFETIME: Duration = Duration::from_secs(10);
const MAX_PLACEHOLDERS: usize = 512;

/// All that a placeholder does: it waits for the shim to close its standard input.
pub fn run() {
    let _ = std::io::stdin().read_line(&mut String::new());
}

/// The placeholders of one container.
#[derive(Default)]
pub struct Placeholders(Arc<Mutex<Shown>>);

#[derive(Default)]
struct Shown {
    listings: u64,
    /// The placeholders, by the guest's pid and command line.
    children: HashMap<(u32, String), Child>,
}

fn spawn(command_line: &str) -> std::io::Result<Child> {
    let mut command = Command::new("/proc/self/exe");
    command.arg0(command_line).env_clear().env(VARIABLE, "1");
    command.uid(NOBODY).gid(NOBODY).current_dir("/");
    command.stdout(Stdio::null()).stderr(Stdio::null());
    command.stdin(Stdio::piped()).kill_on_drop(true).spawn()
}

impl Placeholders {
    /// Returns a placeholder's pid for each process. Each lasts `LIFETIME` after the last call.
    pub async fn show(&self, processes: &[Listed], log: &Logger) -> Result<Vec<u32>> {
        // Not an error: when containerd restarts, it deletes a task whose listing fails.
        if processes.len() > MAX_PLACEHOLDERS {
            let (shown, all) = (MAX_PLACEHOLDERS, processes.len());
            warn!(
                log,
                "listing only {shown} of the container's {all} processes"
            );
        }
        let mut shown = self.0.lock().await;
        let (mut children, mut pids) = (HashMap::new(), Vec::new());
        for process in processes.iter().take(MAX_PLACEHOLDERS) {
            let key = (process.pid, printable(&process.command_line));
            let child = shown.children.remove(&key);
            let child = child.map_or_else(|| spawn(&key.1), Ok);
            let child = child.context("list the container's processes")?;
            pids.push(child.id().unwrap_or_default());
            children.insert(key, child);
        }
        let listings = shown.listings + 1;
        *shown = Shown { listings, children };

        let shown = Arc::downgrade(&self.0);
        tokio::spawn(async move {
            tokio::time::sleep(LIFETIME).await;
            if let Some(shown) = shown.upgrade() {
                let mut shown = shown.lock().await;
                if shown.listings == listings {
                    shown.children.clear();
                }
            }
        });
        Ok(pids)
    }
}
