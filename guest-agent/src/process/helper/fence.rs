//! Fence, the security module in our kernel patches that keeps capabilities inside a container.

use nix::errno::Errno;
use squeezy_error::{Context, Result};

// From linux/lsm.h.
const SYS_LSM_SET_SELF_ATTR: libc::c_long = 460;
const LSM_ATTR_EXEC: libc::c_uint = 101;
const LSM_ID_FENCE: u64 = 600;

/// Confines each program that this helper starts. `cgroup` is the id of the container's cgroup.
pub fn confine(cgroup: u64) -> Result<()> {
    // A `struct lsm_ctx`: the id, flags, its whole length, and its content with a length before it.
    let context = [LSM_ID_FENCE, 0, 40, 8, cgroup];
    let (at, len) = (context.as_ptr(), size_of_val(&context));
    // SAFETY: the call reads `len` bytes at `at`, and writes nothing.
    let result = unsafe { libc::syscall(SYS_LSM_SET_SELF_ATTR, LSM_ATTR_EXEC, at, len, 0) };
    (Errno::result(result).map(drop)).context("confine the container with Fence")
}
