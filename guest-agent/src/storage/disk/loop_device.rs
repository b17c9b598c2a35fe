//! A loop device, which makes a block device of a file.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;

use libc::{EBUSY, ENOENT, ENXIO};
use linux_raw_sys::loop_device::{
    LO_FLAGS_AUTOCLEAR, LO_FLAGS_DIRECT_IO, LOOP_CONFIGURE, LOOP_CTL_GET_FREE, LOOP_CTL_REMOVE,
    loop_config,
};
use rustix::fs::{Advice, fadvise};
use squeezy_util::Size;

use super::ext4::BLOCK;

/// The limit on a disk's dirty pages, which cannot be dropped when a partition is full.
const MAX_DIRTY: Size = Size::mib(64);
/// Attaching is retried, since another thread may take or remove the free device first.
const TRIES: usize = 100;

nix::ioctl_none_bad!(find_free, LOOP_CTL_GET_FREE);
nix::ioctl_write_int_bad!(remove, LOOP_CTL_REMOVE);
nix::ioctl_write_ptr_bad!(configure, LOOP_CONFIGURE, loop_config);

/// An attached loop device. It detaches from its file once it is dropped and no longer mounted.
pub struct LoopDevice {
    number: i32,
    /// This is `None` only during `drop`.
    open: Option<File>,
}

fn control() -> io::Result<File> {
    File::open("/dev/loop-control")
}

impl LoopDevice {
    pub fn attach(file: &File) -> io::Result<Self> {
        let is_race =
            |error: &io::Error| matches!(error.raw_os_error(), Some(EBUSY | ENXIO | ENOENT));
        let mut attached = Self::try_attach(file);
        for _ in 1..TRIES {
            if !attached.as_ref().is_err_and(is_race) {
                break;
            }
            attached = Self::try_attach(file);
        }
        let device = attached?;
        let bdi = format!("/sys/block/{}/bdi", device.name());
        let set = |name, value: u64| fs::write(format!("{bdi}/{name}"), value.to_string());
        set("strict_limit", 1)?;
        // The kernel refuses a limit above the whole VM's limit on dirty pages.
        let _ = set("max_bytes", MAX_DIRTY.bytes());
        Ok(device)
    }

    fn try_attach(file: &File) -> io::Result<Self> {
        // SAFETY: the call takes no memory.
        let number = unsafe { find_free(control()?.as_raw_fd()) }?;
        let path = format!("/dev/loop{number}");
        let open = File::options().read(true).write(true).open(path)?;
        // SAFETY: the structure has only numbers.
        let mut config: loop_config = unsafe { std::mem::zeroed() };
        config.fd = file.as_raw_fd().unsigned_abs();
        config.block_size = BLOCK;
        config.info.lo_flags = LO_FLAGS_AUTOCLEAR as u32 | LO_FLAGS_DIRECT_IO as u32;
        // SAFETY: the call only reads the structure.
        unsafe { configure(open.as_raw_fd(), &raw const config) }?;
        // The agent reads a few blocks, and the cache would keep all that it read ahead.
        fadvise(&open, 0, None, Advice::Random)?;
        let open = Some(open);
        Ok(Self { number, open })
    }

    /// The open device. Reads go through the same cache as the mounted file system's metadata.
    pub fn file(&self) -> &File {
        self.open.as_ref().expect("the device is open")
    }

    pub fn sectors_written(&self) -> io::Result<u64> {
        let counts = fs::read_to_string(format!("/sys/block/{}/stat", self.name()))?;
        let written = counts.split_whitespace().nth(6).unwrap_or_default();
        written.parse().map_err(io::Error::other)
    }

    pub fn name(&self) -> String {
        format!("loop{}", self.number)
    }
}

impl Drop for LoopDevice {
    /// A device that is still mounted somewhere cannot be removed, and a later disk reuses it.
    fn drop(&mut self) {
        drop(self.open.take());
        if let Ok(control) = control() {
            // SAFETY: the call takes no memory.
            let _ = unsafe { remove(control.as_raw_fd(), self.number) };
        }
    }
}
