//! What host and guest agree on besides the RPCs: names, paths and kinds of stream.

use std::io;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncWrite};

use crate::frame;

/// The name of the virtio-serial port that carries the [`crate::mux`].
pub const PORT_NAME: &str = "squeezy.agent";

/// The vsock port that carries the mux instead, where the VMM has no virtio-serial.
pub const VSOCK_PORT: u32 = 1;

/// In the agent's environment: whether to use [`VSOCK_PORT`], as `true` or `false`.
pub const VSOCK_VARIABLE: &str = "VSOCK";

/// In the agent's environment: whether the VMM reports a short write to the sleep disk as complete.
pub const SHORT_WRITES_VARIABLE: &str = "SHORT_WRITES";

/// In the agent's environment: `true` turns sleep's encryption off. Only tests and the benchmark set it.
pub const CLEAR_SLEEP_VARIABLE: &str = "CLEAR_SLEEP";

/// What the agent writes on the port when a supervisor has connected, before the mux starts.
pub const GREETING: &[u8; 8] = b"squeezy\n";

/// In the agent's environment: how many processes and threads a pod may have.
pub const POD_TASKS_VARIABLE: &str = "POD_TASKS";

/// In the agent's environment: whether the VM is emulated, as `true` or `false`.
pub const EMULATED_VARIABLE: &str = "EMULATED";

/// How long a process waits for its shim to connect to a socket on the host.
pub const DIAL_TIMEOUT: Duration = Duration::from_secs(60);

pub fn pod_dir(pod: u64) -> String {
    format!("/run/pods/{pod}")
}

pub fn pod_tmpfs(pod: u64, number: u64) -> String {
    format!("{}/tmpfs-{number}", pod_dir(pod))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stdio {
    In,
    Out,
    Err,
}

/// The first message on a stream to the agent: what the rest of it carries.
#[derive(Debug, Serialize, Deserialize)]
pub enum StreamKind {
    /// A transport for a [`crate::session`], which carries another kind in turn. It gets no answer.
    Session {
        pod: u64,
        number: u64,
        /// Whether the shim has had a frame from the agent in this session.
        heard: bool,
    },
    /// The agent's ttrpc service.
    Rpc,
    /// One of a process's standard streams.
    Stdio {
        container: u64,
        exec: u64,
        which: Stdio,
    },
    /// A TCP connection to the pod's loopback.
    Forward { pod: u64, port: u16 },
    /// The pod's queries to Docker's resolver, in the format of [`crate::dns`].
    Resolver { pod: u64 },
    /// The connection that a [`crate::agent::Dial`] has asked for, in the format of [`crate::socket`].
    Socket { container: u64, number: u64 },
}

/// The agent's answer to a [`StreamKind`].
pub type Accepted = Result<(), String>;

impl StreamKind {
    /// Sends this on a new stream, and waits for the agent to accept it.
    pub async fn open(&self, stream: &mut (impl AsyncRead + AsyncWrite + Unpin)) -> io::Result<()> {
        frame::send(stream, self).await?;
        let accepted: Accepted = frame::receive(stream).await?;
        accepted.map_err(io::Error::other)
    }
}
