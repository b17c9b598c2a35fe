//! A container's first process, or an exec, as containerd sees it.

use std::sync::{Mutex, MutexGuard, PoisonError};

use containerd_shim_protos::api::Status;
use protobuf::well_known_types::timestamp::Timestamp;
use squeezy_protocol::agent::ProcessRef;
use tokio::sync::watch;

use crate::stdio::{Ends, Paths, Streams};

/// What containerd reports when the real status is lost.
pub const UNKNOWN_STATUS: u32 = 255;

#[derive(Clone)]
pub struct Exit {
    pub status: u32,
    pub at: Timestamp,
    /// Why it ended, if the cause was outside the container.
    pub notice: Option<String>,
}

impl Exit {
    pub fn now(status: u32, notice: Option<String>) -> Self {
        let at = Timestamp::now();
        Self { status, at, notice }
    }
}

/// A way to wait for a process's exit that does not keep the process.
#[derive(Clone)]
pub struct ExitWatch(watch::Receiver<Option<Exit>>);

impl ExitWatch {
    pub async fn wait(mut self) -> Exit {
        let exit = self.0.wait_for(Option::is_some).await;
        let exit = exit.ok().and_then(|exit| exit.clone());
        exit.unwrap_or_else(|| Exit::now(UNKNOWN_STATUS, None))
    }
}

pub struct Process {
    /// It is empty for the container's first process.
    pub exec_id: String,
    pub reference: ProcessRef,
    pub paths: Paths,
    exit: watch::Sender<Option<Exit>>,
    state: Mutex<State>,
}

#[derive(Default)]
pub struct State {
    pub started: bool,
    /// Its pid in the guest, or 0 until the guest has made it.
    pub guest_pid: u32,
    pub streams: Streams,
    /// An exec's description and ends, until it starts.
    pub pending: Option<(Vec<u8>, Ends)>,
}

impl Process {
    pub fn new(exec_id: String, container: u64, exec: u64, paths: Paths, state: State) -> Self {
        Self {
            exec_id,
            reference: ProcessRef {
                container,
                exec,
                ..Default::default()
            },
            paths,
            exit: watch::Sender::new(None),
            state: Mutex::new(state),
        }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn is_first(&self) -> bool {
        self.reference.exec == 0
    }

    pub fn status(&self) -> Status {
        if self.exit().is_some() {
            Status::STOPPED
        } else if self.state().started {
            Status::RUNNING
        } else {
            Status::CREATED
        }
    }

    pub fn exit(&self) -> Option<Exit> {
        self.exit.borrow().clone()
    }

    pub fn exit_watch(&self) -> ExitWatch {
        ExitWatch(self.exit.subscribe())
    }

    pub fn set_exit(&self, exit: Exit) {
        self.exit.send_replace(Some(exit));
    }

    pub async fn finish_streams(&self, log: &slog::Logger) {
        let streams = {
            let mut state = self.state();
            state.pending = None;
            std::mem::take(&mut state.streams)
        };
        streams.finish(log).await;
    }
}
