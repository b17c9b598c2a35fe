//! containerd's side of the shim: how the shim starts, and the task API.

mod pids;
pub mod runtime;
mod service;
mod stats;
