//! A container's first process, or an exec, as containerd sees it.

use containerd_shim_protos::api::Status;
use parking_lot::{Mutex, MutexGuard};
use squeezy_protocol::agent::ProcessRef;
use tokio::sync::watch;

use crate::exit::{Exit, ExitWatch};
use crate::io::{Ends, Paths, Streams};

pub struct Process {
    /// Empty for the container's first process.
    pub exec_id: String,
    pub reference: ProcessRef,
    pub paths: Paths,
    exit: watch::Sender<Option<Exit>>,
    state: Mutex<State>,
}

#[derive(Default)]
pub struct State {
    pub started: bool,
    /// The pid in the guest, or 0 until the guest has created the process.
    pub guest_pid: u32,
    pub streams: Streams,
    /// An exec's OCI process as JSON, and the host's ends of its streams, until the exec starts.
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
        self.state.lock()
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
