//! Works out why a VM has failed, from its processes, its cgroup and its console.

use std::time::Duration;

use squeezy_api::agent::printable;
use squeezy_config::VmmKind;
use squeezy_error::{Context, Error, Result};
use squeezy_state::process::Watched;

use super::console::Console;
use super::launch::Launched;
use crate::console_text::quote;
use crate::memory::Cap;

const FILE_SERVER: &str = "the file server";
/// How long to wait for a dying process to print its error, and for its exit to show.
const GRACE_TIME: Duration = Duration::from_millis(200);
/// The extra wait for a process that has begun to exit, while the kernel tears down KVM's VM.
const EXIT_TIME: Duration = Duration::from_secs(5);

/// The sources of evidence on why a VM has failed.
pub struct Diagnostics {
    processes: Vec<(&'static str, Watched)>,
    console: Console,
    cap: Cap,
}

impl Diagnostics {
    pub fn new(vmm: VmmKind, launched: &Launched, console: Console, cap: Cap) -> Result<Self> {
        let servers = launched.servers.values().map(|id| (FILE_SERVER, *id));
        let processes = std::iter::once((vmm.name(), launched.vmm.process)).chain(servers);
        let processes = processes.map(|(name, id)| Ok((name, id.watch().context(name)?)));
        Ok(Self {
            processes: processes.collect::<Result<_>>()?,
            console,
            cap,
        })
    }

    /// Waits until one of the VM's processes has ended.
    pub async fn any_ended(&self) -> Error {
        let ends = self.processes.iter().map(|(_, p)| Box::pin(p.ended()));
        futures::future::select_all(ends).await;
        Error::Lost("the VM stopped".into())
    }

    /// Adds what else is known to the first sign of a failure. Returns [`Error::Lost`] if `symptom`
    /// is `Lost`, or if one of the VM's processes has ended.
    pub async fn explain(&self, symptom: Error) -> Error {
        tokio::time::sleep(GRACE_TIME).await;
        let exits = self.processes.iter().map(|(_, p)| p.finish_exiting());
        let _ = tokio::time::timeout(EXIT_TIME, futures::future::join_all(exits)).await;
        let mut cause = printable(&symptom.to_string());
        for (name, process) in &self.processes {
            // A file server exits with 0 whenever its VMM has gone.
            if let Some(outcome) = process.outcome()
                && (*name != FILE_SERVER || !outcome.ends_with("status: 0"))
            {
                cause += &format!("; {name} {outcome}");
            }
        }
        if self.cap.has_had_an_oom_kill() {
            cause += "; the host's memory, or the VM's cgroup there, was full";
        }
        let is_hang = self.processes.iter().all(|(_, p)| p.outcome().is_none());
        let quoted = quote(&self.console.recent(is_hang));
        if !quoted.is_empty() {
            cause += &format!("; the console says: {quoted}");
        }
        match is_hang && !matches!(symptom, Error::Lost(_)) {
            true => Error::Failed(cause),
            false => Error::Lost(cause),
        }
    }
}
