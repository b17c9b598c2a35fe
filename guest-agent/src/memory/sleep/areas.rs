//! The swap areas on the VM's sleep disk.
//!
//! An area's tables take a five-hundredth of its size in memory, used or not. So areas are added on
//! demand, each as an encrypted device, and each new area doubles the total size.

use std::ffi::CString;
use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::FileExt;

use nix::errno::Errno;
use procfs::{Current, Meminfo};
use rustix::fs::{Advice, fadvise};
use squeezy_protocol::guest::SHORT_WRITES_VARIABLE;
use squeezy_util::Size;

use super::crypt;

const DISK: &str = "/dev/vda";
const LARGEST_REQUEST: &str = "/sys/block/vda/queue/max_sectors_kb";
const FIRST: Size = Size::mib(128);
/// Free slots that the kernel cannot use at once: those of each CPU, and those being discarded.
const SLACK: Size = Size::mib(16);
const PAGE: usize = 4096;
/// `swapon`'s flags that discard freed slots, so the host gets their disk space back.
const DISCARD_FREED: i32 = 0x10000 | 0x40000;

/// The first page of an area of that size.
fn header(size: Size) -> io::Result<[u8; PAGE]> {
    let last_page = u32::try_from(size.bytes() / PAGE as u64 - 1).map_err(io::Error::other)?;
    let mut page = [0; PAGE];
    page[1024..1032].copy_from_slice([1, last_page].map(u32::to_ne_bytes).as_flattened());
    page[PAGE - 10..].copy_from_slice(b"SWAPSPACE2");
    Ok(page)
}

/// Runs `write` so that the guest learns of each page that the host's disk did not take. If the VMM
/// would ignore a short write, requests are limited to one page, which cannot be cut short.
pub fn with_reliable_writes(write: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
    if std::env::var(SHORT_WRITES_VARIABLE).as_deref() != Ok("true") {
        return write();
    }
    let usual = fs::read(LARGEST_REQUEST)?;
    fs::write(LARGEST_REQUEST, (PAGE >> 10).to_string())?;
    write().and(fs::write(LARGEST_REQUEST, usual))
}

#[derive(Default)]
pub struct Areas {
    /// Where the last area ends on the disk.
    end: Size,
}

impl Areas {
    /// Adds areas until `wanted` is free in swap. Returns false if the disk is used up first.
    pub fn make_room(&mut self, wanted: Size) -> io::Result<bool> {
        loop {
            let free = Meminfo::current().map_err(io::Error::other)?.swap_free;
            if Size::new(free) >= wanted + SLACK {
                return Ok(true);
            }
            let left = Size::new(File::open(DISK)?.seek(SeekFrom::End(0))?) - self.end;
            if left == Size::ZERO {
                return Ok(false);
            }
            self.add(self.end.max(FIRST).min(left))?;
        }
    }

    fn add(&mut self, size: Size) -> io::Result<()> {
        // Linux discards swap only on a disk that is not marked as rotational.
        fs::write("/sys/block/vda/queue/rotational", "0")?;
        let path = crypt::map(DISK, self.end, size)?;
        let area = File::options().write(true).open(&path)?;
        area.write_all_at(&header(size)?, 0)?;
        area.sync_data()?;
        let path = CString::new(path.into_os_string().into_vec())?;
        // SAFETY: the call only reads the path.
        Errno::result(unsafe { libc::swapon(path.as_ptr(), DISCARD_FREED) })?;
        self.end = self.end + size;
        // The header would keep a block of the common cache plugged.
        Ok(fadvise(&area, 0, None, Advice::DontNeed)?)
    }
}
