//! Turns the initramfs into a system that can run containers.

use std::fs;

use nix::mount::{MsFlags, mount};
use nix::sys::resource::{Resource, setrlimit};
use squeezy_protocol::guest::{EMULATED_VARIABLE, Share};

use crate::error::{Context, Result};

const MAX_OPEN_FILES: u64 = 1 << 20;

const HUGE_PAGES: [(&str, &str); 5] = [
    // It splits nothing by default, but would keep huge pages from being unplugged early.
    ("shrink_underused", "0"),
    // The kernel's defaults, which it drops when it boots with less than 512 MiB.
    ("enabled", "madvise"),
    ("defrag", "madvise"),
    ("use_zero_page", "1"),
    ("khugepaged/defrag", "1"),
];

/// Whether the supervisor has said, on the kernel's command line, that the VM is emulated.
pub fn is_emulated() -> bool {
    std::env::var(EMULATED_VARIABLE).as_deref() == Ok("true")
}

pub fn set_up() -> Result<()> {
    leave_rootfs()?;
    mount_new("proc", "proc", "/proc", "")?;
    mount_new("sysfs", "sysfs", "/sys", "")?;
    mount_new("devtmpfs", "devtmpfs", "/dev", "")?;
    mount_new("tmpfs", "tmpfs", "/run", "mode=755")?;
    mount_new("cgroup2", "cgroup2", crate::cgroup::ROOT, "")?;
    crate::cgroup::make_parent_of_pods()?;
    Share::ALL.into_iter().try_for_each(mount_share)?;
    seal_root()?;
    crate::sysctls::set_defaults()?;
    for (name, value) in HUGE_PAGES {
        let path = format!("/sys/kernel/mm/transparent_hugepage/{name}");
        fs::write(&path, value).context(format_args!("set {path}"))?;
    }
    setrlimit(Resource::RLIMIT_NOFILE, MAX_OPEN_FILES, MAX_OPEN_FILES)
        .context("raise the limit on open files")
}

fn mount_share(share: Share) -> Result<()> {
    let options = match share {
        Share::Images => "remote_locks,reserve_mapped",
        Share::Volumes => "remote_locks,reserve_mapped,close_to_open",
    };
    let mounted = mount_new("virtiofs", share.tag(), &share.mount_point(), options);
    mounted.context("the guest's kernel must have the patches of this release ([vm] kernel)")
}

/// `pivot_root` refuses to leave the kernel's own root, so move to a bind mount of it.
fn leave_rootfs() -> Result<()> {
    let none = None::<&str>;
    fs::create_dir("/.root").context("make a new root")?;
    mount(Some("/"), "/.root", none, MsFlags::MS_BIND, none)
        .and_then(|()| nix::unistd::chdir("/.root"))
        .and_then(|()| mount(Some("."), "/", none, MsFlags::MS_MOVE, none))
        .and_then(|()| nix::unistd::chroot("."))
        .context("move to a new root")
}

/// A container can reach the agent's program through `/proc/self/exe`, and with `CAP_SYS_ADMIN` the
/// rest of the initramfs, which lies under its root. Neither may change.
fn seal_root() -> Result<()> {
    let (none, flags) = (None::<&str>, MsFlags::MS_REMOUNT | MsFlags::MS_RDONLY);
    mount(none, "/", none, flags, none).context("make the root read-only")
}

pub fn mount_new(kind: &str, source: &str, target: &str, options: &str) -> Result<()> {
    fs::create_dir_all(target).context(format_args!("make {target}"))?;
    let options = Some(options).filter(|options| !options.is_empty());
    mount(
        Some(source),
        target,
        Some(kind),
        MsFlags::MS_RELATIME,
        options,
    )
    .context(format_args!("mount {kind} on {target}"))
}
