//! What the host and the guest's agent say to each other.
//!
//! ```text
//! shim ──tunnel──▶ supervisor ──virtio-serial──▶ agent
//!                               [`mux`] of streams, each of a [`guest::StreamKind`]
//!      ╰────────────── [`session`]s ─────────────╯
//! ```

pub mod dns;
pub mod env_files;
pub mod frame;
pub mod guest;
pub mod mux;
pub mod session;
pub mod socket;

/// The version of these messages. A supervisor refuses an agent that has another.
pub const VERSION: u32 = 2;

#[allow(warnings, clippy::all, clippy::pedantic, clippy::restriction)]
mod generated {
    include!(concat!(env!("OUT_DIR"), "/mod.rs"));
}

/// The agent's ttrpc service, from `protos/agent.proto`.
pub mod agent {
    pub use crate::generated::agent::*;
    pub use crate::generated::agent_ttrpc::*;

    impl From<u64> for PodRef {
        fn from(pod: u64) -> Self {
            Self { pod, ..Self::new() }
        }
    }

    impl From<u64> for ContainerRef {
        fn from(container: u64) -> Self {
            Self {
                container,
                ..Self::new()
            }
        }
    }
}
