//! Fence, the security module in our kernel patches that keeps capabilities inside a container.

use nix::errno::Errno;
use squeezy_error::{Context, Result};

// From linux/lsm.h.
const SYS_LSM_SET_SELF_ATTR: libc::c_long = 460;
const LSM_ATTR_EXEC: libc::c_uint = 101;
const LSM_ID_FENCE: u64 = 600;

/// When the confinement begins. The values are the kernel's flags.
pub enum From {
    Exec = 0,
    /// The next program is CRIU, and the processes that it restores are confined.
    Restore = 1,
}

/// Confines the processes that this one starts. `cgroup` is the id of the container's cgroup.
pub fn confine(cgroup: u64, from: From) -> Result<()> {
    // A `struct lsm_ctx`: the id, flags, its whole length, and its content with a length before it.
    let context = [LSM_ID_FENCE, from as u64, 40, 8, cgroup];
    let (at, len) = (context.as_ptr(), size_of_val(&context));
    // SAFETY: the call reads `len` bytes at `at`, and writes nothing.
    let result = unsafe { libc::syscall(SYS_LSM_SET_SELF_ATTR, LSM_ATTR_EXEC, at, len, 0) };
    (Errno::result(result).map(drop)).context("confine the container with Fence")
}
