//! The file server of one share. It is built on the virtiofsd crate, which gives it its sandbox
//! and the FUSE protocol.
//!
//! ```text
//! device ─▶ queue ─▶ requests ─▶ filesystem ─▶ tree ─▶ nodes
//! (vhost)   (threads) (decoding)  (operations)  (finds   (what the guest knows,
//!                                    │           files)   as plain data)
//!                                    ╰─▶ handles, locks, flags, watches
//! ```
//!
//! The share's root has a mount for each export. A file has one node, whichever exports lead to it.
//! Every change goes through a writable mount, so it is the host's kernel that enforces read-only.

mod attributes;
mod caller;
pub mod device;
mod export;
mod filesystem;
mod flags;
mod handles;
mod locks;
mod nodes;
mod queue;
mod requests;
pub mod sandbox;
mod seccomp;
mod tree;
mod watches;

use slog::error;
use squeezy_logging::root;

pub use crate::export::Budget;
pub use crate::requests::Requests;
pub use crate::tree::Tree;
pub use crate::watches::{MAX_WATCHES, Watches};

/// Ends the server, and with it the VM.
pub fn fail(cause: impl std::fmt::Display) -> ! {
    error!(root(), "file server: {:#}", cause);
    std::process::exit(1)
}
