//! What a container may do to the VM, and so to its neighbours.

use oci_spec::runtime::{Linux, LinuxDevice, LinuxDeviceType, LinuxSeccompAction, Mount, Spec};
use squeezy_error::{Error, Result};
use squeezy_state::Pool;
use squeezy_util::sysctl::{self, Scope};

use super::{has_option, labels, unsupported};

/// The numbers of `/dev/fuse` and `/dev/net/tun`. They need no hardware, so the guest's devices do.
const VIRTUAL_DEVICES: [(i64, i64); 2] = [(10, 229), (10, 200)];

/// A spec has no "privileged" flag. A privileged container is recognized by its access to all
/// devices or, if containerd was told to withhold the host's devices, by a writable sysfs.
pub fn is_privileged(spec: &Spec) -> bool {
    let resources = spec.linux().iter().flat_map(Linux::resources);
    let rules = resources.flat_map(|r| r.devices().iter().flatten());
    let mut for_all = rules.filter(|rule| {
        rule.typ().is_none_or(|kind| kind == LinuxDeviceType::A)
            && rule.major().is_none_or(|major| major < 0)
            && rule.access().as_deref() != Some("m")
    });
    let is_writable_sysfs = |mount: &Mount| {
        mount.typ().as_deref() == Some("sysfs") && !has_option(mount, &["ro", "rro"])
    };
    for_all.next_back().is_some_and(|rule| rule.allow())
        || spec.mounts().iter().flatten().any(is_writable_sysfs)
}

pub fn refuse_privileged(pool: &Pool) -> Error {
    Error::Invalid(format!(
        "a privileged container could reach the other pods of its VM: to allow it, \
         add {:?} to [security] privileged_pools in Squeezy's config",
        pool.tenant()
    ))
}

fn is_virtual(device: &LinuxDevice) -> bool {
    device.typ() == LinuxDeviceType::C
        && VIRTUAL_DEVICES.contains(&(device.major(), device.minor()))
}

pub fn adapt_linux(linux: &mut Linux, is_privileged: bool) -> Result<()> {
    if is_privileged {
        // containerd lists every host device, but those numbers mean other devices in the guest.
        // The agent adds the guest's own.
        linux.set_devices(None);
    }
    if !linux.devices().iter().flatten().all(is_virtual) {
        return unsupported("linux.devices", "the VM has none of the host's devices");
    }
    let mut sysctls = linux.sysctl().iter().flat_map(|sysctls| sysctls.keys());
    let is_global = |name: &&String| sysctl::scope(&sysctl::with_dots(name)) == Scope::Kernel;
    if let Some(name) = sysctls.find(is_global) {
        let why = "it is in no namespace, so only [vm.sysctls] in Squeezy's config can set it";
        return unsupported(&format!("linux.sysctl[{name:?}]"), why);
    }
    labels::adapt_linux(linux)?;
    let seccomp = linux.seccomp().iter();
    let mut rules = seccomp.flat_map(|seccomp| seccomp.syscalls().iter().flatten());
    if rules.any(|rule| rule.action() == LinuxSeccompAction::ScmpActNotify) {
        let why = "the listener is outside the VM";
        return unsupported("linux.seccomp: SCMP_ACT_NOTIFY", why);
    }
    Ok(())
}
