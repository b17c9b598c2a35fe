//! A tunnel is a connection to the supervisor's socket that carries plain bytes to the agent.
//!
//! The client sends [`REQUEST`], and the supervisor answers with one of the other two bytes.

/// No ttrpc message starts with this, since it would be over 4 MiB long.
pub const REQUEST: u8 = 0xff;
/// From now on, the connection is a stream to the agent.
pub const OPEN: u8 = 0;
/// The VM has as many as [`crate::limits::STREAMS`] allows.
pub const TOO_MANY: u8 = 1;
