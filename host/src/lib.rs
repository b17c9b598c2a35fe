//! What Squeezy's programs on the host share: the shim, the supervisor and the `squeezy` command.
//!
//! ```text
//! client ─▶ api      the supervisor's API
//!    ╰────▶ state    /run/squeezy ─▶ identity ─▶ config
//! ```

pub mod agent;
pub mod api;
pub mod client;
pub mod config;
pub mod error;
mod identity;
pub mod limits;
pub mod mount_table;
pub mod process;
pub mod state;
pub mod vmm_file;

pub use identity::{Identity, Pool, VERSION};
