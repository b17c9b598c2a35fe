//! Ways to hold memory that is in no address space.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::net::UnixStream;

use rustix::process::{Resource, Rlimit, setrlimit};

use crate::Result;

/// Each takes about a KiB of the kernel's.
pub fn empty_files(dir: &str, count: u32) -> io::Result<()> {
    (0..count).try_for_each(|number| File::create(format!("{dir}/{number}")).map(drop))
}

/// Makes pairs of sockets, fills both directions of each, and keeps them open.
pub fn socket_pairs(count: u32) -> Result<()> {
    let (current, maximum) = (Some(1 << 16), Some(1 << 16));
    // Without `CAP_SYS_RESOURCE` this fails, and the limit stays as it is.
    let _ = setrlimit(Resource::Nofile, Rlimit { current, maximum });
    for _ in 0..count {
        for mut end in <[UnixStream; 2]>::from(UnixStream::pair()?) {
            end.set_nonblocking(true)?;
            while end.write(&[1; 65536]).is_ok() {}
            std::mem::forget(end);
        }
    }
    Ok(())
}

/// Fills a new SysV segment, which stays after the process has gone.
pub fn segment(len: usize) -> io::Result<()> {
    // SAFETY: the kernel picks an address that nothing uses, and the segment is `len` long.
    unsafe {
        let id = libc::shmget(libc::IPC_PRIVATE, len, 0o600);
        match libc::shmat(id, std::ptr::null(), 0) {
            libc::MAP_FAILED => return Err(io::Error::last_os_error()),
            at => at.write_bytes(1, len),
        }
    }
    Ok(())
}
