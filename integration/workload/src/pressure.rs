//! Writes that are checked, and a neighbour that leaves the kernel short of memory meanwhile.

use std::fs::File;
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;

use rustix::fs::{Advice, fadvise};
use rustix::process::{Resource, Rlimit, setrlimit};

use crate::Result;

const MIB: usize = 1 << 20;

/// Fills a file with one byte, by `write` or through a mapping, and reads it back from the host.
pub fn rewrite(path: &str, is_mapped: bool, len: usize, byte: u8) -> Result<()> {
    let mut options = File::options();
    let file = (options.read(true).write(true).create(true).truncate(true)).open(path)?;
    let (expected, mut found) = (vec![byte; MIB], vec![0; MIB]);
    let offsets = || (0..len as u64).step_by(MIB);
    if is_mapped {
        file.set_len(len as u64)?;
        let (access, fd) = (libc::PROT_READ | libc::PROT_WRITE, file.as_raw_fd());
        // SAFETY: the mapping is new and `len` long, and nothing refers to it afterwards.
        unsafe {
            let at = libc::mmap(std::ptr::null_mut(), len, access, libc::MAP_SHARED, fd, 0);
            if at == libc::MAP_FAILED {
                return Err(std::io::Error::last_os_error().into());
            }
            at.write_bytes(byte, len);
            libc::munmap(at, len);
        }
    } else {
        offsets().try_for_each(|at| file.write_all_at(&expected, at))?;
    }
    file.sync_all()?;
    fadvise(&file, 0, None, Advice::DontNeed)?;
    for at in offsets() {
        file.read_exact_at(&mut found, at)?;
        if found != expected {
            return Err(format!("the MiB at {at} is lost").into());
        }
    }
    Ok(())
}

/// This needs `CAP_SYS_RESOURCE`.
fn allow_open_files() -> Result<()> {
    let (current, maximum) = (Some(1 << 17), Some(1 << 17));
    Ok(setrlimit(Resource::Nofile, Rlimit { current, maximum })?)
}

/// Fragments the kernel's memory: puts two pages in each of that many pipes, and closes every other.
pub fn pipes(count: usize) -> Result<()> {
    allow_open_files()?;
    let mut pipes = std::iter::repeat_with(std::io::pipe)
        .take(count)
        .collect::<std::io::Result<Vec<_>>>()?;
    for _ in 0..2 {
        (pipes.iter_mut()).try_for_each(|(_, writer)| writer.write_all(&[1; 4096]))?;
    }
    pipes.into_iter().step_by(2).for_each(std::mem::forget);
    Ok(())
}

/// Puts that much in sockets that nobody reads, and closes them.
pub fn burst(mut left: usize) -> Result<()> {
    allow_open_files()?;
    let mut ends = Vec::new();
    while left > 0 {
        for mut end in <[UnixStream; 2]>::from(UnixStream::pair()?) {
            end.set_nonblocking(true)?;
            while let Ok(len) = end.write(&[1; 32768]) {
                left = left.saturating_sub(len);
            }
            ends.push(end);
        }
    }
    Ok(())
}
