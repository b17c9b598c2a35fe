//! The supervisor's API, and the host's clients of the supervisor and of the guest's agent.
//!
//! The operator's calls, which any version may make, are protobuf messages in [`wire`]. The calls on
//! a pod's lease pass only between programs of one version, and are each a [`Request`] as JSON.

pub mod agent;
pub mod client;
pub mod limits;
mod request;
mod socket;
pub mod tunnel;

pub use request::*;
pub use socket::watched_socket;

#[allow(warnings, clippy::all, clippy::pedantic, clippy::restriction)]
mod generated {
    include!(concat!(env!("OUT_DIR"), "/mod.rs"));
}

/// The messages, client and server that are generated from `protos/supervisor.proto`.
pub mod wire {
    pub use super::generated::supervisor::*;
    pub use super::generated::supervisor_ttrpc::*;
}
