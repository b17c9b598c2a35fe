//! The supervisor's API: its ttrpc service, and the types that the calls carry.
//!
//! Each type here has a twin in [`wire`], which is generated from `protos/supervisor.proto`.

mod container;
mod cpu;
mod socket;
mod status;
pub mod tunnel;

pub use container::{Added, EXPORT_TIMEOUT, Export, ExportKind, Names, NewContainer};
pub use cpu::CpuClaim;
pub use socket::watched_socket;
pub use status::{ContainerStatus, MemoryKinds, PodPartition, Status};

#[allow(warnings, clippy::all, clippy::pedantic, clippy::restriction)]
mod generated {
    include!(concat!(env!("OUT_DIR"), "/mod.rs"));
}

/// The generated messages, client and server.
pub mod wire {
    use std::ffi::OsString;
    use std::os::unix::ffi::OsStringExt;
    use std::path::PathBuf;

    use squeezy_protocol::Size;

    pub use super::generated::supervisor::*;
    pub use super::generated::supervisor_ttrpc::*;

    pub fn from_path(path: PathBuf) -> Vec<u8> {
        path.into_os_string().into_vec()
    }

    pub fn to_path(bytes: Vec<u8>) -> PathBuf {
        OsString::from_vec(bytes).into()
    }

    pub fn from_limit(limit: Option<Size>) -> u64 {
        limit.map_or(0, Size::bytes)
    }

    pub fn to_limit(bytes: u64) -> Option<Size> {
        (bytes > 0).then_some(Size::new(bytes))
    }
}
