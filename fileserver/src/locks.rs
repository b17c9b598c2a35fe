//! Takes the guest's locks on the host. None of them waits: the guest asks again.
//!
//! The host would take all POSIX locks of this process for one owner's. So each of the guest's
//! owners gets an open file of its own, and its ranges are that file's OFD locks.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, Mutex};

use btree_range_map::RangeSet;
use nix::fcntl::{FcntlArg, fcntl};
use rustix::fs::{FlockOperation, OFlags};
use rustix::io::Errno;
use virtiofsd::fuse::FileLock;

use crate::export::{Export, Reserved, reopen};
use crate::lock;

const READ: u32 = libc::F_RDLCK.unsigned_abs();
const WRITE: u32 = libc::F_WRLCK.unsigned_abs();
const UNLOCK: u32 = libc::F_UNLCK.unsigned_abs();
/// The end of a range that goes on for ever.
const END: u64 = i64::MAX.unsigned_abs();

pub fn flock(file: &File, wanted: &FileLock) -> io::Result<()> {
    let operation = match wanted.type_ {
        READ => FlockOperation::NonBlockingLockShared,
        WRITE => FlockOperation::NonBlockingLockExclusive,
        UNLOCK => FlockOperation::NonBlockingUnlock,
        _ => return Err(Errno::INVAL.into()),
    };
    Ok(rustix::fs::flock(file, operation)?)
}

fn for_host(lock: &FileLock) -> io::Result<libc::flock> {
    if lock.start > lock.end || lock.end > END {
        return Err(Errno::INVAL.into());
    }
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

fn set(file: impl AsFd, lock: &FileLock) -> io::Result<()> {
    match fcntl(file, FcntlArg::F_OFD_SETLK(&for_host(lock)?)) {
        Err(nix::errno::Errno::EACCES) => Err(Errno::AGAIN.into()),
        result => Ok(result.map(drop)?),
    }
}

/// The mode in which to open a file for the locks that the guest takes through `file`.
fn mode_of(file: &File) -> io::Result<OFlags> {
    Ok(match rustix::fs::fcntl_getfl(file)? & OFlags::ACCMODE {
        OFlags::RDONLY => OFlags::RDONLY,
        _ => OFlags::RDWR,
    })
}

/// One of the guest's processes or open files that has locks on a file.
struct Owner {
    file: OwnedFd,
    mode: OFlags,
    /// While the file is open only for reading, the ranges that it has locked.
    ranges: RangeSet<u64>,
    _reserved: Reserved,
}

impl Owner {
    fn set(&mut self, through: &File, wanted: &FileLock) -> io::Result<()> {
        if self.mode == OFlags::RDONLY && wanted.type_ == WRITE {
            self.widen(through)?;
        }
        set(&self.file, wanted)?;
        match (self.mode, wanted.type_) {
            (OFlags::RDONLY, READ) => self.ranges.insert(wanted.start..=wanted.end),
            (OFlags::RDONLY, _) => self.ranges.remove(wanted.start..=wanted.end),
            _ => {}
        }
        Ok(())
    }

    /// Opens the file for writing, as an exclusive lock needs, and takes the shared ones over.
    fn widen(&mut self, through: &File) -> io::Result<()> {
        if mode_of(through)? != OFlags::RDWR {
            return Err(Errno::BADF.into());
        }
        let file = reopen(through, OFlags::RDWR)?;
        for range in &self.ranges {
            let lock = FileLock {
                start: range.first().unwrap_or(0),
                end: range.last().unwrap_or(END),
                type_: READ,
                pid: 0,
            };
            set(&file, &lock)?;
        }
        (self.file, self.mode) = (file, OFlags::RDWR);
        Ok(())
    }
}

/// The POSIX and OFD locks that the guest has on one file, by owner.
#[derive(Default)]
pub struct RangeLocks(Mutex<HashMap<u64, Owner>>);

impl RangeLocks {
    /// Takes or releases a lock. `through` is the guest's open file, of `export`.
    pub fn set(
        &self,
        through: &File,
        export: &Arc<Export>,
        id: u64,
        wanted: &FileLock,
    ) -> io::Result<()> {
        let mut owners = lock(&self.0);
        let known = owners.remove(&id);
        let is_new = known.is_none();
        let mut owner = match known {
            // The guest unlocks the whole range when an owner has nothing left.
            _ if (wanted.type_, wanted.start, wanted.end) == (UNLOCK, 0, END) => return Ok(()),
            None if wanted.type_ == UNLOCK => return Ok(()),
            None => Self::new_owner(through, export)?,
            Some(owner) => owner,
        };
        let outcome = owner.set(through, wanted);
        if outcome.is_ok() || !is_new {
            owners.insert(id, owner);
        }
        outcome
    }

    fn new_owner(through: &File, export: &Arc<Export>) -> io::Result<Owner> {
        let reserved = export.reserve(1).or(Err(Errno::NOLCK))?;
        let mode = mode_of(through)?;
        Ok(Owner {
            file: reopen(through, mode)?,
            mode,
            ranges: RangeSet::new(),
            _reserved: reserved,
        })
    }

    /// Finds a lock of somebody else's that is in the way of `wanted`.
    pub fn test(&self, through: &File, id: u64, wanted: &FileLock) -> io::Result<FileLock> {
        let (owners, mut found) = (lock(&self.0), for_host(wanted)?);
        let file = owners
            .get(&id)
            .map_or(through.as_fd(), |owner| owner.file.as_fd());
        fcntl(file, FcntlArg::F_OFD_GETLK(&mut found))?;
        let start = found.l_start.unsigned_abs();
        Ok(FileLock {
            start,
            end: match found.l_len.unsigned_abs() {
                0 => END,
                len => start + len - 1,
            },
            type_: found.l_type.unsigned_abs().into(),
            // The host's would mean nothing in the guest.
            pid: 0,
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::export::Budget;

    const BYTES: u64 = 6;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        /// Each owner takes its shared locks through a file that is open only for reading.
        #[test]
        fn owners_exclude_each_other_as_processes_would(
            steps in prop::collection::vec((0..3_usize, 0..3_u32, 0..BYTES, 0..BYTES), 0..30),
        ) {
            let writable = tempfile::tempfile().unwrap();
            let readable = reopen(&writable, OFlags::RDONLY).unwrap();
            let export = Export::new(1, &readable, Budget::new(100)).unwrap();
            let (readable, locks) = (File::from(readable), RangeLocks::default());
            let mut held = [(); 3].map(|()| HashMap::new());
            for (owner, type_, one, other) in steps {
                let (start, end) = (one.min(other), one.max(other));
                let wanted = FileLock { start, end, type_, pid: 0 };
                let others = (0..3).filter(|other| *other != owner).flat_map(|other| &held[other]);
                let is_free = type_ == UNLOCK || { others }.all(|(byte, theirs)| {
                    !(start..=end).contains(byte) || (*theirs, type_) == (READ, READ)
                });
                let (file, id) = (if type_ == WRITE { &writable } else { &readable }, owner as u64);
                if type_ != UNLOCK {
                    prop_assert_eq!(locks.test(file, id, &wanted).unwrap().type_ == UNLOCK, is_free);
                }
                prop_assert_eq!(locks.set(file, &export, id, &wanted).is_ok(), is_free);
                for byte in (start..=end).filter(|_| is_free) {
                    match type_ {
                        UNLOCK => held[owner].remove(&byte),
                        _ => held[owner].insert(byte, type_),
                    };
                }
            }
        }
    }
}
