//! The shim, which serves containerd's task API for the containers of one pod.
//!
//! ```text
//! task ─▶ pod ─▶ container ─┬─▶ io          standard streams and logs
//! (containerd's API)        ├─▶ resources   the pod's cgroups on the host, and its limits
//!                           ╰─▶ storage     the root and the volumes ─▶ spec
//! ```
//!
//! A module imports only from the modules to its right.

mod container;
mod exit;
mod inotify;
mod io;
mod pod;
mod resources;
mod snapshot;
mod sockets;
pub mod spec;
pub mod storage;
mod task;

pub use container::placeholder;
pub use task::runtime;
