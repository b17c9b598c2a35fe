//! A tunnel is a connection to the supervisor's socket that carries plain bytes to the agent.
//!
//! The client sends [`NEW`] or [`RESUME`], and the supervisor answers with one of the other bytes.

/// Opens a new stream. No ttrpc message starts with 0xfe or 0xff: it would be over 4 MiB long.
pub const NEW: u8 = 0xfe;
/// Resumes a stream from an earlier supervisor. The pod's share of streams does not limit this.
pub const RESUME: u8 = 0xff;
/// From now on, the connection is a stream to the agent.
pub const OPEN: u8 = 0;
/// Refused: the VM has reached [`crate::limits::STREAMS`].
pub const TOO_MANY: u8 = 1;
/// Refused: the pod already has its share of the VM's streams.
pub const OVER_SHARE: u8 = 2;
