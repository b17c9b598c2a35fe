//! An advance on the memory of a container that the host's OOM killer has chosen.
//!
//! Only the VM can free that memory, and the VM stalls while the cgroup of all pods is full. So the
//! limit of that cgroup is raised for the moment that the kill takes.

use std::fs::File;
use std::io;

use squeezy_host::error::Context;
use squeezy_logging::{log_failure, root};
use squeezy_protocol::Size;
use squeezy_supervisor::Cgroup;

/// Enough for the VM to work with. A cgroup with this much room is not the one that ran out.
const LEAST: Size = Size::mib(32);

/// Dropping it puts the limit back.
pub struct Advance(Option<Raised>);

struct Raised {
    cgroup: Cgroup,
    old_limit: u64,
    _lock: File,
}

impl Advance {
    /// `None` means that the cgroup needs none, or has one from another shim.
    pub fn make(cgroup: Cgroup, size: Size) -> io::Result<Option<Self>> {
        let _lock = File::open(cgroup.path())?;
        if _lock.try_lock().is_err() || cgroup.room()? > LEAST.bytes() {
            return Ok(None);
        }
        let old_limit = cgroup.limit()?;
        cgroup.set_limit(old_limit.saturating_add(size.max(LEAST).bytes()))?;
        Ok(Some(Self(Some(Raised {
            cgroup,
            old_limit,
            _lock,
        }))))
    }
}

impl Drop for Advance {
    fn drop(&mut self) {
        let Some(raised) = self.0.take() else { return };
        tokio::task::spawn_blocking(move || {
            let Raised {
                cgroup,
                old_limit,
                _lock,
            } = raised;
            let lowered = cgroup.lower_limit(old_limit);
            log_failure(&root(), lowered.context("restore the limit of all pods"));
        });
    }
}
