//! Fence, the security module of our kernel series that keeps capabilities inside a container.

use nix::errno::Errno;
use oci_spec::runtime::Capability;

use crate::error::{Context, Error, Result};

// From linux/lsm.h.
const SYS_LSM_SET_SELF_ATTR: libc::c_long = 460;
const LSM_ATTR_EXEC: libc::c_uint = 101;
const LSM_ID_FENCE: u64 = 600;

/// The capabilities that reach the other pods of the VM if there is no fence.
const FAR_REACHING: [Capability; 10] = [
    Capability::AuditControl,
    Capability::Bpf,
    Capability::DacReadSearch,
    Capability::Perfmon,
    Capability::SysAdmin,
    Capability::SysModule,
    Capability::SysPtrace,
    Capability::SysRawio,
    Capability::SysTime,
    Capability::Syslog,
];

/// Fences each program that this helper starts. On a `vm.kernel` that has no fence, only a process
/// whose `capabilities` need none may start.
pub fn raise<'a>(
    cgroup: u64,
    mut capabilities: impl Iterator<Item = &'a Capability>,
) -> Result<()> {
    // A `struct lsm_ctx`: the id, flags, its whole length, and its content with a length before it.
    let context = [LSM_ID_FENCE, 0, 40, 8, cgroup];
    let (at, len) = (context.as_ptr(), size_of_val(&context));
    // SAFETY: the call reads `len` bytes at `at`, and writes nothing.
    let result = unsafe { libc::syscall(SYS_LSM_SET_SELF_ATTR, LSM_ATTR_EXEC, at, len, 0) };
    match Errno::result(result) {
        Err(Errno::ENOSYS | Errno::EOPNOTSUPP) => {}
        result => return result.map(drop).context("fence the container"),
    }
    match capabilities.find(|capability| FAR_REACHING.contains(capability)) {
        Some(capability) => Err(Error::Refused(format!(
            "CAP_{capability} could reach the other pods of the VM, because its kernel has no Fence: \
             rebuild [vm] kernel with this release's patches and config, or list the pool in \
             [security] privileged_pools"
        ))),
        None => Ok(()),
    }
}
