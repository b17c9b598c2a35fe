//! Acts as the guest's process, so that a new file gets the right owner, group and mode.

use std::io;

use nix::sched::{CloneFlags, unshare};
use virtiofsd::filesystem::{Context, Extensions};
use virtiofsd::oslib::ScopedUmask;
use virtiofsd::passthrough::credentials::UnixCredentials;
use virtiofsd::soft_idmap::{GuestId, Id};

/// Gives this thread a umask that no other shares.
pub fn own_umask() -> io::Result<()> {
    Ok(unshare(CloneFlags::CLONE_FS)?)
}

pub fn is_root(context: &Context) -> bool {
    context.uid.is_root()
}

/// The process in the guest that is making a file.
pub struct Caller {
    credentials: UnixCredentials,
    umask: u32,
}

impl Caller {
    pub fn new(context: Context, umask: u32, extensions: Extensions) -> Self {
        // The guest sends only the group of the directory, if the process is in it.
        let groups = extensions.sup_gids.into_iter().take(1);
        let groups = groups.map(GuestId::id_mapped).collect();
        let credentials = UnixCredentials::new(context.uid.id_mapped(), context.gid.id_mapped());
        Self {
            credentials: credentials.supplementary_gid(true, groups),
            umask,
        }
    }

    pub fn act<T>(self, action: impl FnOnce() -> rustix::io::Result<T>) -> io::Result<T> {
        let (_credentials, _umask) = (self.credentials.set()?, ScopedUmask::new(self.umask));
        Ok(action()?)
    }
}
