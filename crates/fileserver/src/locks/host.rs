//! A file description on the host that holds the VM's locks of one kind.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use nix::fcntl::{FcntlArg, fcntl};
use rustix::fs::{FlockOperation, OFlags, fcntl_getfl};
use rustix::io::Errno;
use virtiofsd::fuse::FileLock;

use super::table::{END, READ, WRITE, range};
use crate::export::{Export, Reserved, reopen};

/// The two kinds of lock, which never conflict with each other.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// POSIX and OFD locks.
    Range,
    Flock,
}

fn for_host(lock: &FileLock) -> io::Result<libc::flock> {
    let len = match lock.end {
        END => 0,
        end => end - lock.start + 1,
    };
    Ok(libc::flock {
        l_type: lock.type_.try_into().or(Err(Errno::INVAL))?,
        l_whence: 0,
        l_start: lock.start.cast_signed(),
        l_len: len.cast_signed(),
        l_pid: 0,
    })
}

/// Finds a range lock of another open file that conflicts with `wanted`.
pub fn test(file: impl AsFd, wanted: &FileLock) -> io::Result<FileLock> {
    let mut found = for_host(wanted)?;
    fcntl(file, FcntlArg::F_OFD_GETLK(&mut found))?;
    let start = found.l_start.unsigned_abs();
    let end = match found.l_len.unsigned_abs() {
        0 => END,
        len => start + len - 1,
    };
    Ok(range(found.l_type.unsigned_abs().into(), start, end))
}

pub fn is_writable(file: impl AsFd) -> io::Result<bool> {
    Ok(fcntl_getfl(file)? & OFlags::ACCMODE != OFlags::RDONLY)
}

pub struct Holder {
    pub file: OwnedFd,
    kind: Kind,
    _reserved: Reserved,
}

impl Holder {
    /// Reopens the guest's open file `like`. The new file description holds no lock yet.
    pub fn open(kind: Kind, like: &File, export: &Arc<Export>) -> io::Result<Self> {
        let mode = match is_writable(like)? {
            true => OFlags::RDWR | (fcntl_getfl(like)? & OFlags::APPEND),
            false => OFlags::RDONLY,
        };
        Ok(Self {
            _reserved: export.reserve(1).or(Err(Errno::NOLCK))?,
            file: reopen(like, mode)?,
            kind,
        })
    }

    /// Takes, changes or releases a lock, and never waits.
    pub fn set(&self, lock: &FileLock) -> io::Result<()> {
        if self.kind == Kind::Flock {
            let operation = match lock.type_ {
                READ => FlockOperation::NonBlockingLockShared,
                WRITE => FlockOperation::NonBlockingLockExclusive,
                _ => FlockOperation::NonBlockingUnlock,
            };
            return Ok(rustix::fs::flock(&self.file, operation)?);
        }
        match fcntl(&self.file, FcntlArg::F_OFD_SETLK(&for_host(lock)?)) {
            Err(nix::errno::Errno::EACCES) => Err(Errno::AGAIN.into()),
            result => Ok(result.map(drop)?),
        }
    }
}
