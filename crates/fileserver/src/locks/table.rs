//! The locks of one kind that the guest's owners hold on a file. Plain data, with no I/O.

use virtiofsd::fuse::FileLock;

pub const READ: u32 = libc::F_RDLCK.unsigned_abs();
pub const WRITE: u32 = libc::F_WRLCK.unsigned_abs();
pub const UNLOCK: u32 = libc::F_UNLCK.unsigned_abs();
/// The end of a range that goes on for ever.
pub const END: u64 = i64::MAX.unsigned_abs();

/// A lock on the bytes from `start` to `end`, both included.
pub const fn range(type_: u32, start: u64, end: u64) -> FileLock {
    FileLock {
        start,
        end,
        type_,
        pid: 0,
    }
}

fn overlap(one: &FileLock, other: &FileLock) -> bool {
    one.start <= other.end && other.start <= one.end
}

/// The parts of `lock` that lie outside `cut`.
fn without(lock: FileLock, cut: &FileLock) -> impl Iterator<Item = FileLock> + use<> {
    let before = (lock.start < cut.start)
        .then(|| range(lock.type_, lock.start, lock.end.min(cut.start - 1)));
    let after =
        (lock.end > cut.end).then(|| range(lock.type_, lock.start.max(cut.end + 1), lock.end));
    before.into_iter().chain(after)
}

/// Each lock, with its owner.
#[derive(Default)]
pub struct Table(Vec<(u64, FileLock)>);

impl Table {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn locks(&self) -> impl Iterator<Item = &FileLock> {
        self.0.iter().map(|(_, lock)| lock)
    }

    /// Finds another owner's lock that conflicts with `wanted`.
    pub fn conflict(&self, owner: u64, wanted: &FileLock) -> Option<FileLock> {
        let others = self.0.iter().filter(|(holder, _)| *holder != owner);
        let mut locks = others.map(|(_, lock)| *lock);
        locks.find(|lock| overlap(lock, wanted) && [lock.type_, wanted.type_].contains(&WRITE))
    }

    /// Replaces an owner's locks in the range of `new`.
    pub fn set(&mut self, owner: u64, new: &FileLock) {
        let is_replaced =
            |(holder, lock): &mut (u64, FileLock)| *holder == owner && overlap(lock, new);
        let replaced = Vec::from_iter(self.0.extract_if(.., is_replaced));
        let kept = replaced.into_iter().flat_map(|(_, old)| without(old, new));
        let added = Some(*new).filter(|new| new.type_ != UNLOCK);
        self.0.extend(kept.chain(added).map(|lock| (owner, lock)));
    }

    /// The parts of a range in which nobody has a lock.
    pub fn free_parts(&self, whole: &FileLock) -> Vec<FileLock> {
        let held = self.locks().filter(|lock| overlap(lock, whole));
        held.fold(vec![*whole], |parts, lock| {
            Vec::from_iter(parts.into_iter().flat_map(|part| without(part, lock)))
        })
    }
}
