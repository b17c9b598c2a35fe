//! The file to which the guest writes the memory of sleeping containers.
//!
//! The file is unnamed and cannot be linked, so it is freed when the VMM ends, even by a crash. It
//! uses direct I/O, so the host caches none of it, and a write that the disk refuses fails while
//! the guest still has the page.

use std::fs::File;
use std::os::fd::AsFd;
use std::path::Path;

use nix::sys::statfs::{FsType, TMPFS_MAGIC, statfs};
use rustix::fs::{Mode, OFlags};
use squeezy_error::{Context, Error, Result};
use squeezy_util::{Size, disk_room};

const RAMFS_MAGIC: FsType = FsType(0x8584_58f6);

/// Makes a sparse file of that size in `directory`.
pub fn create(directory: &Path, size: Size) -> Result<File> {
    let key = format!("[vm] sleep_directory is {directory:?}");
    let invalid = |cause: &dyn std::fmt::Display| Error::Invalid(format!("{key}: {cause}"));
    let kind = statfs(directory).map_err(|error| invalid(&std::io::Error::from(error)))?;
    if [TMPFS_MAGIC, RAMFS_MAGIC].contains(&kind.filesystem_type()) {
        return Err(invalid(&"it is in memory, and must be on a disk"));
    }
    let flags = OFlags::TMPFILE | OFlags::EXCL | OFlags::RDWR | OFlags::DIRECT | OFlags::CLOEXEC;
    let made = rustix::fs::open(directory, flags, Mode::RUSR | Mode::WUSR)
        .and_then(|file| rustix::fs::ftruncate(&file, size.bytes()).map(|()| file.into()));
    made.map_err(|error| invalid(&format!("make an unnamed file for direct I/O: {error}")))
}

/// How much more may be written to the file.
pub fn room(file: impl AsFd) -> Result<Size> {
    disk_room(file).context("measure the disk for sleep")
}
