//! How a process has ended.

use protobuf::well_known_types::timestamp::Timestamp;
use tokio::sync::watch;

/// What containerd reports when the real status is lost.
pub const UNKNOWN_STATUS: u32 = 255;
pub const SIGKILL: u32 = libc::SIGKILL.unsigned_abs();
/// The status of a process that SIGKILL has ended.
pub const KILLED: u32 = 128 + SIGKILL;

#[derive(Clone)]
pub struct Exit {
    pub status: u32,
    pub at: Timestamp,
    /// Why the process ended, if the cause was outside the container.
    pub notice: Option<String>,
}

impl Exit {
    pub fn now(status: u32, notice: Option<String>) -> Self {
        let at = Timestamp::now();
        Self { status, at, notice }
    }
}

/// A handle that waits for a process's exit without keeping the `Process` alive.
#[derive(Clone)]
pub struct ExitWatch(pub watch::Receiver<Option<Exit>>);

impl ExitWatch {
    pub async fn wait(mut self) -> Exit {
        let exit = self.0.wait_for(Option::is_some).await;
        let exit = exit.ok().and_then(|exit| exit.clone());
        exit.unwrap_or_else(|| Exit::now(UNKNOWN_STATUS, None))
    }
}
