//! Takes the guest's file locks on the host. No lock request waits: the guest retries.
//!
//! A table arbitrates among the guest's lock owners, and one host file holds their locks' union.
//!
//! Each kernel has its own copy of a mapped page, so two kernels must not share locks on a file
//! that either has mapped for writing. The VM then *claims* the file: it holds one exclusive lock
//! on the whole file, until its last owner has unlocked.

mod host;
mod notice;
mod table;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::io;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use rustix::io::Errno;
use virtiofsd::fuse::FileLock;

pub use self::host::Kind;
use self::host::{Holder, is_writable};
use self::notice::Notice;
use self::table::{END, READ, Table, UNLOCK, WRITE, range};
use crate::export::Export;

/// The lock that claims a file. It stops one byte short of the end, so another VM's server can tell
/// it from a program's lock. The last byte is locked too while a program write-locks to the end.
const CLAIM: FileLock = range(WRITE, 0, END - 1);
pub const UNLOCK_ALL: FileLock = range(UNLOCK, 0, END);

fn check(lock: &FileLock) -> io::Result<()> {
    let is_valid =
        lock.start <= lock.end && lock.end <= END && [READ, WRITE, UNLOCK].contains(&lock.type_);
    is_valid.then_some(()).ok_or(Errno::INVAL.into())
}

fn is_claim(lock: &FileLock) -> bool {
    (lock.type_, lock.start, lock.end) == (CLAIM.type_, CLAIM.start, CLAIM.end)
}

fn is_busy(outcome: &io::Result<()>) -> bool {
    (outcome.as_ref()).is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
}

/// The VM's locks of one kind on a file.
struct LockSet {
    kind: Kind,
    table: Table,
    /// Present while the table has a lock.
    holder: Option<Holder>,
    is_claimed: bool,
}

impl LockSet {
    fn new(kind: Kind) -> Self {
        Self {
            kind,
            table: Table::default(),
            holder: None,
            is_claimed: false,
        }
    }

    /// Takes a lock on the host. `through` is the guest's open file, opened through `export`.
    fn take(&mut self, through: &File, export: &Arc<Export>, wanted: &FileLock) -> io::Result<()> {
        if let Some(holder) = &self.holder
            && (wanted.type_ == READ || is_writable(&holder.file)? || !is_writable(through)?)
        {
            return holder.set(wanted);
        }
        let new = Holder::open(self.kind, through, export)?;
        if self.table.is_empty() {
            return new.set(wanted).map(|()| self.holder = Some(new));
        }
        // The old holder is open only for reading, but can still have an exclusive `flock`.
        let old = self.holder.as_ref();
        if let Some(old) = old.filter(|_| self.table.locks().any(|lock| lock.type_ == WRITE)) {
            return old.set(wanted);
        }
        self.table.locks().try_for_each(|lock| new.set(lock))?;
        self.holder.insert(new).set(wanted)
    }

    /// Claims the file. `mapped` is the guest's open file that is mapped for writing.
    fn claim(&mut self, mapped: &File, export: &Arc<Export>) -> io::Result<()> {
        if self.is_claimed {
            return Ok(());
        }
        let taken = self.take(mapped, export, &CLAIM);
        self.is_claimed = taken.is_ok();
        if self.is_claimed {
            notice::log(Notice::Claimed, mapped);
        } else if is_busy(&taken) {
            // A failed conversion of a `flock` drops the shared lock, so take it again.
            if let Some(holder) = self.holder.as_ref().filter(|_| self.kind == Kind::Flock) {
                holder.set(&range(READ, 0, END))?;
            }
            notice::log(Notice::Refused, mapped);
        }
        taken
    }

    fn sync_last_byte(&self) -> io::Result<()> {
        let (Some(holder), true, Kind::Range) = (&self.holder, self.is_claimed, self.kind) else {
            return Ok(());
        };
        let is_locked = (self.table.locks()).any(|lock| (lock.type_, lock.end) == (WRITE, END));
        holder.set(&range(if is_locked { WRITE } else { UNLOCK }, END, END))
    }

    fn release(&mut self, owner: u64, unlock: &FileLock) -> io::Result<()> {
        self.table.set(owner, unlock);
        if self.table.is_empty() {
            (self.holder, self.is_claimed) = (None, false);
        }
        match self.holder.as_ref() {
            Some(_) if self.is_claimed => self.sync_last_byte(),
            Some(holder) => (self.table.free_parts(unlock).iter()).try_for_each(|p| holder.set(p)),
            None => Ok(()),
        }
    }

    /// Finds a range lock outside the VM that conflicts with `wanted`.
    fn test(&self, through: &File, wanted: &FileLock) -> io::Result<FileLock> {
        let found = match &self.holder {
            Some(holder) => host::test(&holder.file, wanted)?,
            None => host::test(through, wanted)?,
        };
        if is_claim(&found) {
            notice::log(Notice::Refused, through);
        }
        Ok(found)
    }
}

struct State {
    ranges: LockSet,
    flocks: LockSet,
    /// The guest's open files that it has mapped for writing.
    mapped: Vec<Weak<File>>,
}

impl State {
    fn mapped(&mut self) -> Option<Arc<File>> {
        self.mapped.retain(|file| file.strong_count() > 0);
        self.mapped.iter().find_map(Weak::upgrade)
    }
}

/// The guest's locks on one file. In each call, `through` is the guest's open file, in `export`.
pub struct Locks(Mutex<State>);

impl Default for Locks {
    fn default() -> Self {
        Self(Mutex::new(State {
            ranges: LockSet::new(Kind::Range),
            flocks: LockSet::new(Kind::Flock),
            mapped: Vec::new(),
        }))
    }
}

impl Locks {
    /// Takes or releases a lock.
    pub fn set(
        &self,
        through: &File,
        export: &Arc<Export>,
        (kind, owner): (Kind, u64),
        wanted: &FileLock,
    ) -> io::Result<()> {
        check(wanted)?;
        let mut state = self.0.lock();
        let mapped = state.mapped();
        let (held, wanted) = match kind {
            Kind::Range => (&mut state.ranges, *wanted),
            Kind::Flock => (&mut state.flocks, range(wanted.type_, 0, END)),
        };
        if wanted.type_ == UNLOCK {
            return held.release(owner, &wanted);
        }
        if (kind, wanted.type_) == (Kind::Range, WRITE) && !is_writable(through)? {
            return Err(Errno::BADF.into());
        }
        if held.table.conflict(owner, &wanted).is_some() {
            return Err(Errno::AGAIN.into());
        }
        if let Some(mapped) = mapped {
            held.claim(&mapped, export)?;
        } else if !held.is_claimed {
            let taken = held.take(through, export, &wanted);
            let is_claimed =
                is_busy(&taken) && kind == Kind::Range && is_claim(&held.test(through, &wanted)?);
            // `EUSERS` tells the guest's kernel to bound the wait, since the blocker is a claim.
            if is_claimed && wanted.type_ == READ {
                return Err(Errno::USERS.into());
            }
            taken?;
        }
        held.table.set(owner, &wanted);
        held.sync_last_byte()
    }

    /// Finds another owner's range lock that conflicts with `wanted`.
    pub fn test(&self, through: &File, owner: u64, wanted: &FileLock) -> io::Result<FileLock> {
        check(wanted)?;
        let mut state = self.0.lock();
        let on_host = state.mapped().map_or(*wanted, |_| CLAIM);
        match state.ranges.table.conflict(owner, wanted) {
            Some(found) => Ok(found),
            None => state.ranges.test(through, &on_host),
        }
    }

    /// Lets the guest map an open file for writing, unless it shares locks with another kernel.
    pub fn map(&self, through: &Arc<File>, export: &Arc<Export>) -> io::Result<()> {
        if !is_writable(through)? {
            return Err(Errno::ACCESS.into());
        }
        let state = &mut *self.0.lock();
        for held in [&mut state.ranges, &mut state.flocks] {
            if !held.table.is_empty() {
                held.claim(through, export)?;
            }
        }
        let new = Arc::downgrade(through);
        (state.mapped).retain(|old| old.strong_count() > 0 && !old.ptr_eq(&new));
        state.mapped.push(new);
        Ok(())
    }
}
