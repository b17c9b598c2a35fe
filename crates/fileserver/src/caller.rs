//! Acts as the guest's process: to give a new file the right owner, group and mode, and where the
//! file system refuses root.

use std::cell::Cell;
use std::io;
use std::os::fd::AsFd;

use nix::sched::{CloneFlags, unshare};
use rustix::io::Errno;
use virtiofsd::filesystem::{Context, Extensions};
use virtiofsd::oslib::ScopedUmask;
use virtiofsd::passthrough::credentials::UnixCredentials;
use virtiofsd::soft_idmap::{GuestId, HostGid, Id};

thread_local! {
    /// Who has made the request that this thread is working on.
    static REQUESTER: Cell<Option<Context>> = const { Cell::new(None) };
}

/// Gives this thread a umask that no other shares.
pub fn own_umask() -> io::Result<()> {
    Ok(unshare(CloneFlags::CLONE_FS)?)
}

pub fn is_root(context: &Context) -> bool {
    context.uid.is_root()
}

pub fn set_requester(context: Context) {
    REQUESTER.set(Some(context));
}

/// Tells the requester's pod from the others. The kernel series sends that in place of a pid.
pub fn pod() -> i32 {
    REQUESTER.get().map_or(0, |context| context.pid)
}

/// Makes a call on `file`, or on an entry of it, as root. If that is refused, as by NFS with
/// `root_squash`, makes it again as the requester.
pub fn or_as_requester<T>(
    file: impl AsFd,
    call: impl FnMut() -> rustix::io::Result<T>,
) -> rustix::io::Result<T> {
    or_as_member(|| Ok(rustix::fs::fstat(file)?.st_gid), call)
}

/// The same for a call that needs a group. A request names only the process's own, but the guest
/// has checked that it is in the one that counts.
pub fn or_as_member<T>(
    group: impl FnOnce() -> rustix::io::Result<u32>,
    mut call: impl FnMut() -> rustix::io::Result<T>,
) -> rustix::io::Result<T> {
    let refusal = match call() {
        Err(refusal @ (Errno::ACCESS | Errno::PERM)) => refusal,
        outcome => return outcome,
    };
    let requester = REQUESTER.get().filter(|context| !is_root(context));
    let (Context { uid, gid, .. }, group) = (requester.ok_or(refusal)?, group()?);
    let credentials = UnixCredentials::new(uid.id_mapped(), gid.id_mapped());
    let credentials = credentials.supplementary_gid(true, vec![HostGid::from(group)]);
    let _credentials = credentials.set().or(Err(refusal))?;
    call()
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
