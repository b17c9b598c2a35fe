//! Short-lived processes on the host, each with the user and command line of one in the guest.
//!
//! `nerdctl top` hands the pids that it is given to the host's `ps`. The guest's would show
//! strangers there.

use std::collections::HashMap;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use squeezy_protocol::agent::Listed;
use tokio::process::{Child, Command};
use tokio::sync::Mutex;

use crate::agent::printable;
use crate::error::{Context, Result};

/// Set for a likeness, whose arguments are the guest's and so cannot say what it is.
pub const VARIABLE: &str = "SQUEEZY_LIKENESS";
const LIFETIME: Duration = Duration::from_secs(10);
const MOST: usize = 512;
const NOBODY: u32 = 65534;

/// All that a likeness does: it waits for the shim to close its standard input.
pub fn run() {
    let _ = std::io::stdin().read_line(&mut String::new());
}

#[derive(Default)]
pub struct Likenesses(Arc<Mutex<Shown>>);

#[derive(Default)]
struct Shown {
    listings: u64,
    /// By the guest's pid, user and command line.
    children: HashMap<(u32, u32, String), Child>,
}

fn spawn(uid: u32, command_line: &str) -> std::io::Result<Child> {
    let mut command = Command::new("/proc/self/exe");
    command.arg0(command_line).env_clear().env(VARIABLE, "1");
    command.uid(uid).gid(NOBODY).current_dir("/");
    command.stdout(Stdio::null()).stderr(Stdio::null());
    command.stdin(Stdio::piped()).kill_on_drop(true).spawn()
}

impl Likenesses {
    /// Returns the host's pid for each. They last a while after the latest listing.
    pub async fn show(&self, processes: &[Listed]) -> Result<Vec<u32>> {
        // Not an error: when containerd restarts, it deletes a task whose listing fails.
        if processes.len() > MOST {
            log::warn!(
                "listing only {MOST} of a container's {} processes",
                processes.len()
            );
        }
        let mut shown = self.0.lock().await;
        let (mut children, mut pids) = (HashMap::new(), Vec::new());
        for process in processes.iter().take(MOST) {
            let key = (process.pid, process.uid, printable(&process.command_line));
            let child = shown.children.remove(&key);
            let child = child.map_or_else(|| spawn(key.1, &key.2), Ok);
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
