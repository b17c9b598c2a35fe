//! Switches to the credentials of the guest process behind a request: to give a new file the right
//! owner, group and mode, and to retry a call that the file system refuses to root.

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
    /// The guest process whose request this thread is serving.
    static REQUESTER: Cell<Option<Context>> = const { Cell::new(None) };
}

/// Gives this thread a private umask.
pub fn unshare_umask() -> io::Result<()> {
    Ok(unshare(CloneFlags::CLONE_FS)?)
}

pub fn is_root(context: &Context) -> bool {
    context.uid.is_root()
}

pub fn set_requester(context: Context) {
    REQUESTER.set(Some(context));
}

/// An id of the requester's pod. Our guest kernel sends it in the request's pid field.
pub fn pod() -> i32 {
    REQUESTER.get().map_or(0, |context| context.pid)
}

/// Makes a call on `file`, or on an entry in it, as root. If the call is refused, as by NFS with
/// `root_squash`, retries it as the requester.
pub fn or_as_requester<T>(
    file: impl AsFd,
    call: impl FnMut() -> rustix::io::Result<T>,
) -> rustix::io::Result<T> {
    or_as_member(|| Ok(rustix::fs::fstat(file)?.st_gid), call)
}

/// Like [`or_as_requester`], with `group` as a supplementary group. A request carries only the
/// primary group, but the guest has already checked the process's permissions.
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

/// The credentials and umask of the guest process that is creating a file.
pub struct Caller {
    credentials: UnixCredentials,
    umask: u32,
}

impl Caller {
    pub fn new(context: Context, umask: u32, extensions: Extensions) -> Self {
        // The guest sends one supplementary group at most: the directory's, for a member.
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
