//! What a 32-bit program without large file support would be told.

use std::arch::asm;
use std::fs::File;
use std::os::fd::AsRawFd;

use syscalls::x86::Sysno;

use crate::Result;

const LEN: usize = 1024;

/// Counts a directory's entries. Fails, as the C library would, if a number does not fit in 32 bits.
pub fn count_entries(path: &str) -> Result<usize> {
    let (dir, mut count) = (File::open(path)?, 0);
    let (access, flags) = (
        libc::PROT_READ | libc::PROT_WRITE,
        libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_32BIT,
    );
    // SAFETY: the mapping is new.
    let buffer = unsafe { libc::mmap(std::ptr::null_mut(), LEN, access, flags, -1, 0) };
    loop {
        let mut len = Sysno::getdents64.id();
        // SAFETY: the call writes at most `LEN` bytes there, and says how many.
        let mut entries = unsafe {
            asm!(
                "xchg {fd:r}, rbx", "int 0x80", "xchg {fd:r}, rbx",
                fd = inout(reg) i64::from(dir.as_raw_fd()) => _,
                inout("eax") len, in("rcx") buffer, in("rdx") LEN,
            );
            std::slice::from_raw_parts(buffer.cast::<u8>(), len.try_into()?)
        };
        if entries.is_empty() {
            return Ok(count);
        }
        while !entries.is_empty() {
            u32::try_from(u64::from_ne_bytes(entries[..8].try_into()?))?;
            i32::try_from(i64::from_ne_bytes(entries[8..16].try_into()?))?;
            entries = &entries[u16::from_ne_bytes(entries[16..18].try_into()?).into()..];
            count += 1;
        }
    }
}
