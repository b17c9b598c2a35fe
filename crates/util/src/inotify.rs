//! Opens inotify instances on the host.

use std::io;
use std::os::fd::OwnedFd;

use rustix::fs::inotify::{self, CreateFlags};
use rustix::process::{DumpableBehavior, Uid, set_dumpable_behavior};

use crate::{on_a_thread, private_uid};

/// Opens a non-blocking instance that counts against a user of its own, as its watches do. Root may
/// have only 128 instances, for the whole node.
pub fn open_private() -> io::Result<OwnedFd> {
    let fd = on_a_thread(|| {
        rustix::thread::set_thread_res_uid(None, Uid::from_raw(private_uid()), None)?;
        Ok(inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?)
    })?;
    // A change of user turns core dumps off.
    set_dumpable_behavior(DumpableBehavior::Dumpable)?;
    Ok(fd)
}
