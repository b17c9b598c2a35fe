//! The guest kernel's own interfaces: cgroups, the clock, devices, sysctls, threads and mounts.

pub mod cgroup;
pub mod clock;
pub mod device;
pub mod sysctls;
pub mod threads;

use std::fs;

use nix::mount::{MsFlags, mount};
use squeezy_error::{Context, Result};
use squeezy_protocol::guest::EMULATED_VARIABLE;

/// Whether the supervisor has said, on the kernel's command line, that the VM is emulated.
pub fn is_emulated() -> bool {
    std::env::var(EMULATED_VARIABLE).as_deref() == Ok("true")
}

pub fn mount_new(kind: &str, source: &str, target: &str, options: &str) -> Result<()> {
    fs::create_dir_all(target).context(format_args!("make {target}"))?;
    let options = Some(options).filter(|options| !options.is_empty());
    let flags = MsFlags::MS_RELATIME;
    let mounted = mount(Some(source), target, Some(kind), flags, options);
    mounted.context(format_args!("mount {kind} on {target}"))
}
