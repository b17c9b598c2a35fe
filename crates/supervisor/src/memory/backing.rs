//! The files behind the guest's memory.
//!
//! The files are on their own tmpfs with huge pages always on, which makes discarding some 70 times
//! faster than on a memfd and needs no host-wide setting. The tmpfs is mounted nowhere, so it is
//! freed when the last process that has a file open ends, even by a crash.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::mount::{
    FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_create, fsconfig_set_flag,
    fsconfig_set_string, fsmount, fsopen,
};
use squeezy_config::VmPlan;
use squeezy_error::{Context, Result};
use squeezy_util::Size;

/// The guest kernel's memory section, the unit in which it adds `struct page`s.
const SECTION: Size = Size::mib(128);

/// A file that backs guest memory, with its length.
pub struct Backing {
    pub file: File,
    pub size: Size,
}

/// How much host memory a backing file occupies.
pub fn resident(file: &File) -> Result<Size> {
    let metadata = file.metadata().context("measure the VM's memory")?;
    Ok(Size::new(metadata.blocks().saturating_mul(512)))
}

/// The size of the virtio-mem device, which the guest counts as RAM.
pub fn region_size(plan: &VmPlan) -> Size {
    plan.partition_memory.round_up(SECTION)
}

pub struct GuestMemory {
    pub boot: Backing,
    pub partitions: Backing,
}

impl GuestMemory {
    pub fn new(plan: &VmPlan) -> io::Result<Self> {
        let tmpfs = fsopen("tmpfs", FsOpenFlags::FSOPEN_CLOEXEC)?;
        fsconfig_set_string(&tmpfs, "huge", "always")?;
        fsconfig_set_string(&tmpfs, "size", "0")?;
        match fsconfig_set_flag(&tmpfs, "noswap") {
            // Before Linux 6.4, only the VM's cgroup keeps it out of swap.
            Ok(()) | Err(Errno::INVAL) => {}
            Err(error) => return Err(error.into()),
        }
        fsconfig_create(&tmpfs)?;
        let attributes = MountAttrFlags::empty();
        let root = fsmount(&tmpfs, FsMountFlags::FSMOUNT_CLOEXEC, attributes)?;
        let backing = |name: &str, size: Size| {
            let flags = OFlags::CREATE | OFlags::RDWR | OFlags::CLOEXEC;
            let file = File::from(rustix::fs::openat(&root, name, flags, Mode::RWXU)?);
            file.set_len(size.bytes()).map(|()| Backing { file, size })
        };
        Ok(Self {
            boot: backing("squeezy-shared", plan.boot_memory)?,
            partitions: backing("squeezy-partitions", region_size(plan))?,
        })
    }
}
