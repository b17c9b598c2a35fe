//! Sysctls' names, which are written with dots, and what each name applies to.

use std::path::PathBuf;

const OF_IPC: [&str; 5] = [
    "fs.mqueue.",
    "kernel.auto_msgmni",
    "kernel.msg",
    "kernel.sem",
    "kernel.shm",
];

/// The kind of namespace that has its own value of a sysctl.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// A few network sysctls exist only in the initial namespace, and apply to all namespaces.
    Network,
    Ipc,
    Uts,
    /// There is one value for the whole kernel.
    Kernel,
}

/// Normalizes a name, which may also be written with slashes.
pub fn with_dots(name: &str) -> String {
    name.replace('/', ".")
}

pub fn scope(name: &str) -> Scope {
    match name {
        "kernel.hostname" | "kernel.domainname" => Scope::Uts,
        _ if name.starts_with("net.") => Scope::Network,
        _ if OF_IPC.iter().any(|prefix| name.starts_with(prefix)) => Scope::Ipc,
        _ => Scope::Kernel,
    }
}

/// The sysctl's file. Every dot is replaced, so no `..` can lead out of `/proc/sys`.
pub fn path(name: &str) -> PathBuf {
    format!("/proc/sys/{}", name.replace('.', "/")).into()
}
