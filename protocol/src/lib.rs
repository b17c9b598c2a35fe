//! What Squeezy's processes say to each other.
//!
//! ```text
//! shim ──unix socket──▶ supervisor ──virtio-serial──▶ agent
//!        [`supervisor`]              [`mux`] of [`guest::Channel`]s
//!      ╰──────────────── [`session`]s ───────────────╯
//! ```

pub mod frame;
pub mod guest;
pub mod limits;
pub mod mux;
pub mod session;
mod size;
pub mod supervisor;
pub mod sysctl;
pub mod tally;

pub use size::{ParseSizeError, Size, memory_limit};

/// The version of all of it, and of the files under `/run/squeezy`.
///
/// It is part of the name by which a shim finds its pool's VM, so a VM only meets shims of
/// its own version. Raise it with any change that the previous release would not understand.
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
