//! Confines the server: namespaces of its own, a seccomp filter, and few capabilities.

use std::fs::File;

use anyhow::{Context, Result, anyhow};
use rustix::thread::{
    CapabilitiesSecureBits, CapabilitySet, capabilities, set_capabilities_secure_bits,
};
use squeezy_util::share::Share;
use vhost::vhost_user::Listener;
use virtiofsd::sandbox::{Sandbox, SandboxMode};

use crate::seccomp;

const CAPABILITIES: [&str; 8] = [
    "CHOWN",
    "DAC_OVERRIDE",
    "FOWNER",
    "FSETID",
    "MKNOD",
    "SETFCAP",
    "SETGID",
    "SETUID",
];

/// Makes `dir` the root. Also returns the mount table of the new namespace.
///
/// There is no `/proc` then, so the working directory becomes `/proc/self/fd`.
pub fn enter(dir: String, share: Share, listener: Listener) -> Result<(Listener, File)> {
    let mut sandbox = Sandbox::new(dir, SandboxMode::Namespace, Vec::new(), Vec::new());
    let listener = sandbox.enter(listener).context("enter the sandbox")?;
    let descriptors = sandbox.get_proc_self_fd().context("find /proc/self/fd")?;
    rustix::process::fchdir(descriptors).context("enter /proc/self/fd")?;
    let mount_table = sandbox.get_mountinfo_fd().context("find the mount table")?;

    // The guest has checked permissions. The server takes on the caller's uid to create a file, but
    // must keep its capabilities, or it would refuse what overlayfs does on a user's behalf.
    set_capabilities_secure_bits(CapabilitiesSecureBits::NO_SETUID_FIXUP)?;
    seccomp::enable().context("load the seccomp filter")?;
    let mut kept = CAPABILITIES.to_vec();
    // An overlay keeps whiteouts and opaque directories in trusted.* attributes.
    kept.extend((share == Share::Images).then_some("SYS_ADMIN"));
    // containerd itself may lack `CAP_LINUX_IMMUTABLE`.
    let has_immutable = (capabilities(None)?.permitted).contains(CapabilitySet::LINUX_IMMUTABLE);
    kept.extend((share == Share::Volumes && has_immutable).then_some("LINUX_IMMUTABLE"));
    let sets = capng::Type::PERMITTED | capng::Type::EFFECTIVE;
    capng::clear(capng::Set::BOTH);
    capng::updatev(capng::Action::ADD, sets, kept)
        .and_then(|()| capng::apply(capng::Set::BOTH))
        .map_err(|error| anyhow!("drop capabilities: {error}"))?;
    Ok((listener, mount_table))
}
