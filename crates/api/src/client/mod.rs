//! The clients of a supervisor: a [`Lease`] for a pod's shim, and [`operator`] for the command.

mod connection;
mod lease;
pub mod operator;
mod tunnel;

pub use connection::Connection;
pub use lease::Lease;
pub use tunnel::open_tunnel;
