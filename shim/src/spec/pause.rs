//! A pause container only holds its pod's namespaces and reaps orphans, so it needs few mounts.

use std::path::Path;

use oci_spec::runtime::{Mount, Spec};

/// Where CRI mounts something in every pause container.
const USUAL_MOUNTS: [&str; 7] = [
    "/dev",
    "/dev/mqueue",
    "/dev/pts",
    "/dev/shm",
    "/etc/resolv.conf",
    "/proc",
    "/sys",
];

fn is_as_cri_writes_it(spec: &Spec) -> bool {
    let is_usual = |mount: &Mount| {
        USUAL_MOUNTS
            .iter()
            .any(|path| mount.destination() == Path::new(path))
    };
    let mut processes = spec.process().iter();
    (spec.root().as_ref()).is_some_and(|root| root.readonly() == Some(true))
        && processes
            .all(|process| process.cwd() == Path::new("/") && process.terminal() != Some(true))
        && spec.mounts().iter().flatten().all(is_usual)
}

/// Removes all mounts but `/dev`, unless the spec is an unusual one. Returns whether it did.
pub fn strip(spec: &mut Spec) -> bool {
    if !is_as_cri_writes_it(spec) {
        return false;
    }
    if let Some(mounts) = spec.mounts_mut() {
        mounts.retain(|mount| mount.destination() == Path::new("/dev"));
    }
    // These are all below `/proc` and `/sys`.
    if let Some(linux) = spec.linux_mut() {
        linux.set_masked_paths(None).set_readonly_paths(None);
    }
    // libcontainer needs `/proc` to set these, and the container has no files that they would open.
    if let Some(process) = spec.process_mut() {
        process.user_mut().set_additional_gids(None);
    }
    true
}
