//! A scratch disk: ext4 on a loop device, over a sparse file of the host's. Small writes and new
//! files then cost no round trip to the host. Everything here blocks.

mod ext4;
mod holes;
mod loop_device;
mod space;

use std::collections::BTreeMap;
use std::fs::{self, File, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use squeezy_error::{Context, Error, Result};
use squeezy_logging::{log_failure, root};
use squeezy_protocol::agent::ScratchDisk;
use squeezy_util::{Size, tolerate};

use self::ext4::State;
use self::loop_device::LoopDevice;
use crate::storage::shares;

/// How long to wait for a disk's previous user to release its lock.
const LOCK_TIMEOUT: Duration = Duration::from_secs(30);
/// The first two options have the host allocate a block before a write to it is accepted. The
/// others skip work that a new, sparse disk does not need.
const OPTIONS: &str =
    "provision,nodelalloc,noblock_validity,noinit_itable,no_prefetch_block_bitmaps";

/// How the disks for one purpose are made and mounted.
struct Kind {
    /// A disk is as large as the host's file system, up to this. Each GiB costs 2 KiB of memory.
    max_size: Size,
    has_journal: bool,
    options: &'static str,
}

/// Nothing reads a writable layer after a crash, so an fsync there ends in the host's cache.
const ROOT: Kind = Kind {
    max_size: Size::mib(64 << 10),
    has_journal: false,
    options: "nobarrier,noauto_da_alloc",
};

const EMPTY_DIR: Kind = Kind {
    max_size: Size::mib(1 << 20),
    has_journal: true,
    options: "barrier",
};

/// A mounted disk. Dropping it writes everything to the host. The fields are dropped in order.
pub struct Disk {
    mount: MountPoint,
    /// The file system's root.
    dir: File,
    /// The host's file. Its lock keeps any other VM, and this one, from mounting it twice.
    file: File,
    device: LoopDevice,
}

impl Drop for Disk {
    fn drop(&mut self) {
        let trimmed = holes::sync_and_trim(self, true);
        log_failure(&root(), trimmed.context("sync and trim a scratch disk"));
    }
}

/// How full a disk is.
#[derive(Clone, Copy, Default, PartialEq)]
struct Usage {
    free_blocks: u64,
    /// The sectors written so far, which reveal a file that was created and then deleted.
    written: u64,
}

struct MountPoint(String);

impl Drop for MountPoint {
    fn drop(&mut self) {
        log_failure(&root(), unmount(&self.0));
    }
}

fn unmount(path: &str) -> Result<()> {
    shares::detach(path)?;
    tolerate(ErrorKind::NotFound, fs::remove_dir(path)).context("remove a disk's mount point")
}

fn open_locked(path: &str) -> Result<File> {
    let doing = "open the scratch disk";
    let mut options = File::options();
    options.read(true).write(true).custom_flags(libc::O_DIRECT);
    let (file, start) = (options.open(path).context(doing)?, Instant::now());
    loop {
        match file.try_lock() {
            Err(fs::TryLockError::WouldBlock) if start.elapsed() < LOCK_TIMEOUT => {
                std::thread::sleep(Duration::from_millis(20));
            }
            Err(fs::TryLockError::WouldBlock) => {
                let cause = "the scratch disk is in use elsewhere";
                return Err(Error::Refused(cause.into()));
            }
            locked => return locked.context(doing).map(|()| file),
        }
    }
}

impl Disk {
    /// The disk for a container's writable layer.
    pub fn of_root(disk: &ScratchDisk) -> Result<Arc<Self>> {
        Self::mount(disk, &ROOT)
    }

    /// The disk of an emptyDir, which all of a pod's containers share.
    pub fn of_volume(disk: &ScratchDisk) -> Result<Arc<Self>> {
        static MOUNTED: Mutex<BTreeMap<String, Weak<Disk>>> = Mutex::new(BTreeMap::new());
        // A pod makes one container at a time, so no other thread is mounting this disk.
        if let Some(shared) = MOUNTED.lock().get(&disk.path).and_then(Weak::upgrade) {
            return Ok(shared);
        }
        let new = Self::mount(disk, &EMPTY_DIR)?;
        let mut mounted = MOUNTED.lock();
        mounted.retain(|_, disk| disk.strong_count() > 0);
        mounted.insert(disk.path.clone(), Arc::downgrade(&new));
        Ok(new)
    }

    fn mount(like: &ScratchDisk, kind: &Kind) -> Result<Arc<Self>> {
        let file = open_locked(&like.path)?;
        match ext4::inspect(&file).context("read the scratch disk")? {
            State::Usable => {}
            State::Blank => {
                let host = space::of_host(&file).context("size the scratch disk")?;
                let made = ext4::format(&file, host.size.min(kind.max_size), kind.has_journal);
                made.context("format the scratch disk")?;
            }
            State::Damaged => {
                let cause = "the scratch disk was in use when its VM ended: make a new container";
                return Err(Error::Refused(cause.into()));
            }
        }
        let device = LoopDevice::attach(&file).context("attach the scratch disk")?;
        let mount = MountPoint(format!("/run/disks/{}", device.name()));
        let source = format!("/dev/{}", device.name());
        let options = format!("{OPTIONS},{}", kind.options);
        crate::sys::mount_new("ext4", &source, &mount.0, &options)?;
        let disk = Arc::new(Self {
            dir: File::open(&mount.0).context("open the scratch disk's root")?,
            mount,
            file,
            device,
        });
        // ext4 would make the bitmaps of 32 groups at once, and keep them in memory.
        disk.tune("mb_prefetch", 1)
            .context("tune the scratch disk")?;
        disk.make_files(like).context("set the scratch disk up")?;
        space::watch(&disk).context("limit the scratch disk to the host's free space")?;
        Ok(disk)
    }

    fn tune(&self, setting: &str, value: u64) -> std::io::Result<()> {
        let path = format!("/sys/fs/ext4/{}/{setting}", self.device.name());
        fs::write(path, value.to_string())
    }

    fn usage(&self) -> std::io::Result<Usage> {
        Ok(Usage {
            free_blocks: rustix::fs::fstatfs(&self.dir)?.f_bfree,
            written: self.device.sectors_written()?,
        })
    }

    /// The directory that holds the container's files.
    pub fn files(&self) -> String {
        format!("{}/fs", self.mount.0)
    }

    fn make_files(&self, like: &ScratchDisk) -> std::io::Result<()> {
        match fs::create_dir(self.files()) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => return Ok(()),
            made => made?,
        }
        std::os::unix::fs::chown(self.files(), Some(like.uid), Some(like.gid))?;
        fs::set_permissions(self.files(), Permissions::from_mode(like.mode))
    }

    /// Makes the work directory that an overlay needs beside [`Self::files`].
    pub fn work_dir(&self) -> Result<String> {
        let path = format!("{}/work", self.mount.0);
        fs::create_dir_all(&path).context("make the overlay's work directory")?;
        Ok(path)
    }

    /// Unmounts the disk in the agent's namespace, which each new container starts by copying.
    pub fn hide(&self) -> Result<()> {
        unmount(&self.mount.0)
    }
}
