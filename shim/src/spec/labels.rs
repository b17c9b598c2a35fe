//! AppArmor profiles and SELinux labels, neither of which the guest has.
//!
//! Clients add a default profile or label to guard the host's kernel, and the VM does that job. Any
//! other value is a user's policy that would have no effect, so it is refused.

use oci_spec::runtime::{Linux, Process};
use squeezy_error::Result;

use super::unsupported;

const DEFAULT_PROFILES: [&str; 5] = [
    "",
    "unconfined",
    "cri-containerd.apparmor.d",
    "nerdctl-default",
    "docker-default",
];

/// The process types of container-selinux, by their new and old names. `spc_t` is unconfined.
const PROCESS_TYPES: [&str; 4] = ["container_t", "svirt_lxc_net_t", "container_kvm_t", "spc_t"];
const FILE_TYPES: [&str; 2] = ["container_file_t", "svirt_sandbox_file_t"];
const NO_SELINUX: &str = "the VM has no SELinux, and takes the place of only the default labels";

/// Whether a label is absent, or has this role and one of these types. The level varies by pod.
fn is_default(label: Option<&str>, role: &str, types: &[&str]) -> bool {
    match Vec::from_iter(label.unwrap_or_default().splitn(4, ':'))[..] {
        [""] => true,
        ["system_u", its_role, its_type, ..] => its_role == role && types.contains(&its_type),
        _ => false,
    }
}

pub fn adapt_process(process: &mut Process) -> Result<()> {
    if !DEFAULT_PROFILES.contains(&process.apparmor_profile().as_deref().unwrap_or_default()) {
        return unsupported("process.apparmorProfile", "the VM has no AppArmor");
    }
    let label = process.selinux_label().as_deref();
    if !is_default(label, "system_r", &PROCESS_TYPES) {
        return unsupported("process.selinuxLabel", NO_SELINUX);
    }
    process.set_apparmor_profile(None).set_selinux_label(None);
    Ok(())
}

pub fn adapt_linux(linux: &mut Linux) -> Result<()> {
    if !is_default(linux.mount_label().as_deref(), "object_r", &FILE_TYPES) {
        return unsupported("linux.mountLabel", NO_SELINUX);
    }
    linux.set_mount_label(None);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_default_label_is_accepted() {
        for (label, is_accepted) in [
            ("", true),
            ("system_u:system_r:container_t:s0:c12,c345", true),
            ("system_u:system_r:svirt_lxc_net_t:s0", true),
            ("system_u:system_r:container_logreader_t:s0:c1,c2", false),
            ("user_u:system_r:container_t:s0", false),
            ("system_u:user_r:container_t:s0", false),
            ("container_t", false),
        ] {
            let mut process = Process::default();
            process.set_selinux_label(Some(label.into()));
            assert_eq!(adapt_process(&mut process).is_ok(), is_accepted, "{label}");
            assert_eq!(process.selinux_label().is_none(), is_accepted, "{label}");
        }
    }
}
