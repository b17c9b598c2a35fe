//! What the host and the guest's agent say to each other.
//!
//! ```text
//! shim ──tunnel──▶ supervisor ──virtio-serial──▶ agent
//!                               [`mux`] of streams, each of a [`guest::StreamKind`]
//!      ╰────────────── [`session`]s ─────────────╯
//! ```

pub mod cpus;
pub mod dns;
pub mod env_files;
pub mod frame;
pub mod guest;
pub mod mounts;
pub mod mux;
pub mod session;
mod size;
pub mod sysctl;

pub use size::{ParseSizeError, Size, memory_limit};

/// The version of these messages. A supervisor refuses an agent that has another.
pub const VERSION: u32 = 1;

#[allow(warnings, clippy::all, clippy::pedantic, clippy::restriction)]
mod generated {
    include!(concat!(env!("OUT_DIR"), "/mod.rs"));
}

/// The agent's ttrpc service, from `protos/agent.proto`.
pub mod agent {
    pub use crate::generated::agent::*;
    pub use crate::generated::agent_ttrpc::*;
}
