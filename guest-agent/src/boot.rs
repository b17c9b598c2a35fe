//! Turns the initramfs into a system that can run containers.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use nix::mount::{MsFlags, mount};
use nix::sys::resource::{Resource, setrlimit};
use squeezy_error::{Context, Error, Result};
use squeezy_util::share::Share;

use crate::memory::partition::Partition;
use crate::sys::mount_new;

/// The tag that the kernel's release must contain. The patch in `kernel-patches/abi` adds it.
const KERNEL_ABI: &str = "squeezy2";
const MAX_OPEN_FILES: u64 = 1 << 20;

const HUGE_PAGES: [(&str, &str); 5] = [
    // This shrinker splits nothing by default, but would keep huge pages from an early unplug.
    ("shrink_underused", "0"),
    // The kernel's defaults, which it drops when it boots with less than 512 MiB.
    ("enabled", "madvise"),
    ("defrag", "madvise"),
    ("use_zero_page", "1"),
    ("khugepaged/defrag", "1"),
];

pub fn set_up() -> Result<()> {
    leave_rootfs()?;
    mount_new("proc", "proc", "/proc", "")?;
    check_kernel()?;
    mount_new("sysfs", "sysfs", "/sys", "")?;
    mount_new("devtmpfs", "devtmpfs", "/dev", "")?;
    // A container in a user namespace gets these very files, with the mode that udev would give them.
    for device in ["/dev/fuse", "/dev/net/tun"] {
        let set = fs::set_permissions(device, PermissionsExt::from_mode(0o666));
        set.context(format_args!("set the mode of {device}"))?;
    }
    mount_new("tmpfs", "tmpfs", "/run", "mode=755")?;
    mount_new("cgroup2", "cgroup2", crate::sys::cgroup::ROOT, "")?;
    crate::sys::cgroup::make_parent_of_pods()?;
    Share::ALL.into_iter().try_for_each(mount_share)?;
    fs::create_dir("/tmp").context("make a mount point for CRIU")?;
    seal_root()?;
    crate::sys::sysctls::set_defaults()?;
    for (name, value) in HUGE_PAGES {
        let path = format!("/sys/kernel/mm/transparent_hugepage/{name}");
        fs::write(&path, value).context(format_args!("set {path}"))?;
    }
    setrlimit(Resource::RLIMIT_NOFILE, MAX_OPEN_FILES, MAX_OPEN_FILES)
        .context("raise the limit on open files")
}

/// Refuses a kernel that was built for another release, or without memory partitions.
fn check_kernel() -> Result<()> {
    let advice = "rebuild [vm] kernel with this release's patches and config";
    let release =
        fs::read_to_string("/proc/sys/kernel/osrelease").context("read the kernel's release")?;
    let release = release.trim();
    if !release.split(['-', '+']).any(|part| part == KERNEL_ABI) {
        let cause = format!("the guest's kernel is {release}, and not for {KERNEL_ABI}: {advice}");
        return Err(Error::Invalid(cause));
    }
    let probe = Partition::for_pod().map(drop);
    probe.context(format_args!(
        "the guest's kernel has no memory partitions: {advice}"
    ))
}

fn mount_share(share: Share) -> Result<()> {
    let options = match share {
        Share::Images => "remote_locks,reserve_mapped",
        Share::Volumes => "remote_locks,reserve_mapped,close_to_open,remote_events",
    };
    mount_new("virtiofs", share.tag(), &share.mount_point(), options)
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

/// Makes the initramfs read-only. A container can reach the agent's program through
/// `/proc/self/exe`, and with `CAP_SYS_ADMIN` the rest of the initramfs, under its own root.
fn seal_root() -> Result<()> {
    let (none, flags) = (None::<&str>, MsFlags::MS_REMOUNT | MsFlags::MS_RDONLY);
    mount(none, "/", none, flags, none).context("make the root read-only")
}
