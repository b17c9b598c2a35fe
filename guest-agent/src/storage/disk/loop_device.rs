//! A loop device, which makes a block device of a file.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;

use linux_raw_sys::loop_device::{
    LO_FLAGS_AUTOCLEAR, LO_FLAGS_DIRECT_IO, LOOP_CONFIGURE, loop_config,
};
use rustix::fs::{Advice, fadvise};
use squeezy_util::Size;

use super::ext4::BLOCK;
use crate::storage::loop_slot::LoopSlot;

/// The limit on a disk's dirty pages, which cannot be dropped when a partition is full.
const MAX_DIRTY: Size = Size::mib(64);

nix::ioctl_write_ptr_bad!(configure, LOOP_CONFIGURE, loop_config);

/// An attached loop device. It detaches from its file once it is dropped and no longer mounted.
/// The fields are dropped in order.
pub struct LoopDevice {
    open: File,
    slot: LoopSlot,
}

impl LoopDevice {
    pub fn attach(file: &File) -> io::Result<Self> {
        let device = Self::configure(file)?;
        let bdi = format!("/sys/block/{}/bdi", device.name());
        let set = |name, value: u64| fs::write(format!("{bdi}/{name}"), value.to_string());
        set("strict_limit", 1)?;
        // The kernel refuses a limit above the whole VM's limit on dirty pages.
        let _ = set("max_bytes", MAX_DIRTY.bytes());
        Ok(device)
    }

    fn configure(file: &File) -> io::Result<Self> {
        let slot = LoopSlot::new()?;
        let open = slot.open()?;
        // SAFETY: the structure has only numbers.
        let mut config: loop_config = unsafe { std::mem::zeroed() };
        config.fd = file.as_raw_fd().unsigned_abs();
        config.block_size = BLOCK;
        config.info.lo_flags = LO_FLAGS_AUTOCLEAR as u32 | LO_FLAGS_DIRECT_IO as u32;
        // SAFETY: the call only reads the structure.
        unsafe { configure(open.as_raw_fd(), &raw const config) }?;
        // The agent reads a few blocks, and the cache would keep all that it read ahead.
        fadvise(&open, 0, None, Advice::Random)?;
        Ok(Self { open, slot })
    }

    /// The open device. Reads go through the same cache as the mounted file system's metadata.
    pub fn file(&self) -> &File {
        &self.open
    }

    pub fn sectors_written(&self) -> io::Result<u64> {
        let counts = fs::read_to_string(format!("/sys/block/{}/stat", self.name()))?;
        let written = counts.split_whitespace().nth(6).unwrap_or_default();
        written.parse().map_err(io::Error::other)
    }

    pub fn name(&self) -> String {
        self.slot.name()
    }
}
