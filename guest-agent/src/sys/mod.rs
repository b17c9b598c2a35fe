//! The guest kernel's own interfaces: cgroups, the clock, devices, sysctls, threads and mounts.

pub mod cgroup;
pub mod clock;
pub mod device;
pub mod sysctls;
pub mod threads;
pub mod tree;
pub mod users;

use std::fs;
use std::io::ErrorKind;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};

use nix::mount::{MsFlags, mount};
use rustix::fs::{CWD, FileType, fstat};
use rustix::mount::{MoveMountFlags, move_mount};
use squeezy_error::{Context, Result};
use squeezy_protocol::guest::EMULATED_VARIABLE;
use squeezy_util::tolerate;

/// Whether the supervisor has said, on the kernel's command line, that the VM is emulated.
pub fn is_emulated() -> bool {
    std::env::var(EMULATED_VARIABLE).as_deref() == Ok("true")
}

/// The path by which the agent's helpers can open a file, while the agent has it open.
pub fn path_of(file: impl AsFd) -> PathBuf {
    format!("/proc/1/fd/{}", file.as_fd().as_raw_fd()).into()
}

pub fn mount_new(kind: &str, source: &str, target: &str, options: &str) -> Result<()> {
    fs::create_dir_all(target).context(format_args!("make {target}"))?;
    let options = Some(options).filter(|options| !options.is_empty());
    let flags = MsFlags::MS_RELATIME;
    let mounted = mount(Some(source), target, Some(kind), flags, options);
    mounted.context(format_args!("mount {kind} on {target}"))
}

/// Attaches a detached mount at `path`. The mount point is made if it is missing.
pub fn attach(mount: &OwnedFd, path: &Path) -> Result<()> {
    let doing = format!("mount {}", path.display());
    let made = match FileType::from_raw_mode(fstat(mount).context(&doing)?.st_mode) {
        FileType::Directory => fs::create_dir(path),
        _ => fs::File::create_new(path).map(drop),
    };
    tolerate(ErrorKind::AlreadyExists, made).context(&doing)?;
    let flags = MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH;
    move_mount(mount, "", CWD, path, flags).context(&doing)
}
