//! The `mem_partition` system call, as `include/uapi/linux/mem_partition.h` defines it.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::time::Duration;

use squeezy_protocol::agent;
use squeezy_util::Size;
use tokio::io::Interest;

const SYSCALL: libc::c_long = 600;
const CREATE: u32 = 0;
const BIND: u32 = 1;
const RESIZE: u32 = 2;
const STAT: u32 = 3;
const RECLAIM: u32 = 4;
const WATCH: u32 = 5;
const SLEEP: u32 = 6;
// In place of a descriptor: the common cache, and the blocks that are lent to the kernel.
const COMMON_CACHE: RawFd = -2;
const LENT: RawFd = -3;
const LAZY: u64 = 1;
const MAY_KILL: u64 = 1;
const MARK_ONLY: u64 = 1;
const WAKE: u64 = 2;
const EMPTY: u64 = 0;
const NO_LIMIT: u64 = u64::MAX;

#[repr(C)]
struct Attr {
    flags: u64,
    limit: u64,
}

impl Attr {
    fn new(limit: Option<Size>) -> Self {
        let limit = limit.map_or(NO_LIMIT, Size::bytes);
        Self { flags: 0, limit }
    }
}

#[repr(C)]
struct Bind {
    flags: u64,
    timeout_ms: u64,
}

#[repr(C)]
struct Reclaim {
    flags: u64,
    bytes: u64,
}

#[repr(C)]
#[derive(Default)]
pub struct Stat {
    pub id: u64,
    state: u64,
    limit: u64,
    plugged: u64,
    used: u64,
    users: u64,
    pub unplugged: u64,
    unplug_requests: u64,
    drain_ns: u64,
    pub host_ooms: u64,
    unplugged_early: u64,
    cache: u64,
    pub wakes: u64,
    pub wake_ns: u64,
}

impl Stat {
    pub fn is_idle(&self) -> bool {
        self.state == EMPTY
    }

    pub fn limit(&self) -> Option<Size> {
        (self.limit != NO_LIMIT).then_some(Size::new(self.limit))
    }

    pub fn used(&self) -> Size {
        Size::new(self.used)
    }

    pub fn used_without_cache(&self) -> Size {
        self.used() - Size::new(self.cache)
    }

    pub fn report(&self, pod: u64, container: u64) -> agent::Partition {
        agent::Partition {
            pod,
            container,
            limit: self.limit().map_or(0, Size::bytes),
            plugged: self.plugged,
            used: self.used,
            users: self.users,
            unplugged: self.unplugged,
            unplug_requests: self.unplug_requests,
            drain_nanos: self.drain_ns,
            ..Default::default()
        }
    }
}

fn call<T>(op: u32, fd: RawFd, arg: &mut T) -> io::Result<RawFd> {
    // SAFETY: the kernel touches only the given bytes of `arg`, which are all plain integers.
    let result = unsafe { libc::syscall(SYSCALL, op, fd, std::ptr::from_mut(arg), size_of::<T>()) };
    let returned = RawFd::try_from(result).ok().filter(|result| *result >= 0);
    returned.ok_or_else(io::Error::last_os_error)
}

/// Makes one of the calls that return a descriptor.
fn open<T>(op: u32, fd: RawFd, arg: &mut T) -> io::Result<OwnedFd> {
    // SAFETY: the call has just returned this descriptor, and nothing else owns it.
    call(op, fd, arg).map(|fd| unsafe { OwnedFd::from_raw_fd(fd) })
}

fn stat(fd: RawFd) -> io::Result<Stat> {
    let mut stat = Stat::default();
    call(STAT, fd, &mut stat).map(|_| stat)
}

/// How many bytes are plugged for the common cache, and how many are lent to the kernel.
pub fn built_in() -> io::Result<[u64; 2]> {
    Ok([stat(COMMON_CACHE)?.plugged, stat(LENT)?.plugged])
}

/// Drops up to `wanted` of clean cache, and returns how much was unplugged.
pub fn reclaim(wanted: Size) -> io::Result<Size> {
    reclaim_from(-1, wanted)
}

/// Sets how long file cache stays when nobody touches it.
pub fn set_cache_seconds(seconds: u32) -> io::Result<()> {
    let path = "/sys/module/mem_partition/parameters/cache_seconds";
    std::fs::write(path, seconds.to_string())
}

fn reclaim_from(fd: RawFd, wanted: Size) -> io::Result<Size> {
    let (flags, bytes) = (0, wanted.bytes());
    let mut reclaim = Reclaim { flags, bytes };
    call(RECLAIM, fd, &mut reclaim).map(|_| Size::new(reclaim.bytes))
}

/// A descriptor of a partition: the blocks that hold one container's or one pod's memory.
pub struct Partition(OwnedFd);

impl Partition {
    fn create(parent: RawFd, mut attr: Attr) -> io::Result<Self> {
        open(CREATE, parent, &mut attr).map(Self)
    }

    /// Makes a pod's partition, which needs no block for a pause process and a few page tables.
    pub fn for_pod() -> io::Result<Self> {
        let (flags, limit) = (LAZY, NO_LIMIT);
        Self::create(-1, Attr { flags, limit })
    }

    pub fn for_container(pod: &Self, limit: Option<Size>) -> io::Result<Self> {
        Self::create(pod.0.as_raw_fd(), Attr::new(limit))
    }

    /// Binds this process and all its future descendants to the partition, for good. With
    /// `may_kill`, a full VM kills a process to make room.
    pub fn bind(&self, timeout: Duration, may_kill: bool) -> io::Result<()> {
        let timeout_ms = timeout.as_millis().try_into().unwrap_or(u64::MAX);
        let flags = if may_kill { MAY_KILL } else { 0 };
        call(BIND, self.0.as_raw_fd(), &mut Bind { flags, timeout_ms }).map(drop)
    }

    pub fn resize(&self, limit: Option<Size>) -> io::Result<()> {
        call(RESIZE, self.0.as_raw_fd(), &mut Attr::new(limit)).map(drop)
    }

    pub fn stat(&self) -> io::Result<Stat> {
        stat(self.0.as_raw_fd())
    }

    /// Unplugs up to `wanted` of the partition's free blocks and cache. This blocks.
    pub fn shrink(&self, wanted: Size) -> io::Result<()> {
        reclaim_from(self.0.as_raw_fd(), wanted).map(drop)
    }

    /// Returns a descriptor that reports each plug for the pod.
    pub fn watch(&self) -> io::Result<OwnedFd> {
        let mut flags = 0u64;
        open(WATCH, self.0.as_raw_fd(), &mut flags)
    }

    /// Starts to track which of the partition's pages are touched. This blocks.
    pub fn mark(&self) -> io::Result<()> {
        call(SLEEP, self.0.as_raw_fd(), &mut [MARK_ONLY]).map(drop)
    }

    /// Swaps out the pages that have not been touched since the last `mark` or `sleep`, and unplugs
    /// their blocks. This blocks.
    pub fn sleep(&self) -> io::Result<()> {
        call(SLEEP, self.0.as_raw_fd(), &mut [0u64]).map(drop)
    }

    /// Reads back all that `sleep` has written. This blocks.
    pub fn wake(&self) -> io::Result<()> {
        call(SLEEP, self.0.as_raw_fd(), &mut [WAKE]).map(drop)
    }

    /// Waits until the partition has no users and the host has every block back.
    pub async fn idle(&self) -> io::Result<()> {
        let fd = crate::sys::device::watch(self.0.try_clone()?, Interest::READABLE)?;
        fd.readable().await.map(drop)
    }
}

impl AsFd for Partition {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl From<OwnedFd> for Partition {
    fn from(fd: OwnedFd) -> Self {
        Self(fd)
    }
}
