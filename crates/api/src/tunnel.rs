//! A tunnel is a connection to the supervisor's socket that carries plain bytes to the agent.
//!
//! The client sends [`NEW`] or [`RESUME`], and the supervisor answers with one of the other bytes.

/// For a new stream. No ttrpc message starts with this or the next: it would be over 4 MiB long.
pub const NEW: u8 = 0xfe;
/// For a stream that the pod had under an earlier supervisor. It is not held to the pod's share.
pub const RESUME: u8 = 0xff;
/// From now on, the connection is a stream to the agent.
pub const OPEN: u8 = 0;
/// The VM has as many as [`crate::limits::STREAMS`] allows.
pub const TOO_MANY: u8 = 1;
/// The pod has its share of those.
pub const OVER_SHARE: u8 = 2;
