//! A payer: a small process in a pod's cgroup on the host, which allocates the pages behind a
//! container's new blocks before the guest touches them. The host charges a page to the cgroup that
//! allocates it.
//!
//! The payer keeps the pages mapped and has the container's `oom_score_adj`, so the host's OOM
//! killer ranks the payer as it would the container.
//!
//! This is a separate program because each process of the shim's has 0.6 MiB of relocated data.

mod dialer;

use std::fs::File;
use std::io::{self, Read, Write};
use std::num::NonZeroUsize;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;

use nix::sys::mman::{MapFlags, ProtFlags, mmap};
use rustix::fs::{FallocateFlags, fallocate};
use squeezy_payer::{DIALER, Encoded, Order, STAND_IN};
use squeezy_util::Size;

fn main() -> io::Result<()> {
    let name = std::env::args_os().next().unwrap_or_default();
    if name.as_encoded_bytes() == DIALER.to_bytes() {
        return dialer::serve();
    }
    if name.as_encoded_bytes() != STAND_IN.to_bytes() {
        return pay();
    }
    nix::sys::prctl::set_name(STAND_IN)?;
    Ok(rustix::io::retry_on_intr(|| rustix::io::read(io::stdin(), &mut [0])).map(drop)?)
}

/// Serves orders. Standard input is a socket to the shim, and standard output is the backing file.
fn pay() -> io::Result<()> {
    nix::sys::prctl::set_name(c"squeezy-payer")?;
    let mut shim = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    let file = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    let (metadata, block) = (file.metadata()?, Size::BLOCK.bytes());
    let len = metadata.len();
    let mapped = usize::try_from(len).ok().and_then(NonZeroUsize::new);
    let mapped = mapped.ok_or(io::ErrorKind::InvalidInput)?;
    let flags = MapFlags::MAP_SHARED;
    // SAFETY: the mapping is new, and Rust never refers to what it holds.
    let start = unsafe { mmap(None, mapped, ProtFlags::PROT_READ, flags, &file, 0) }?;
    let advise = |offset: u64, size: u64, advice| {
        let (offset, size) = (usize::try_from(offset).ok()?, usize::try_from(size).ok()?);
        // SAFETY: the range is within the mapping, and no advice here changes the file's content.
        (unsafe { libc::madvise(start.as_ptr().add(offset), size, advice) } == 0).then_some(())
    };
    // This keeps the guest's memory out of a core file.
    advise(0, len, libc::MADV_DONTDUMP);
    // A memfd gives huge pages only through a mapping that has asked for them.
    let must_map = metadata.blksize() < block && advise(0, len, libc::MADV_HUGEPAGE).is_some();

    let mut encoded = Encoded::default();
    while shim.read_exact(encoded.as_flattened_mut()).is_ok() {
        let order = Order::decode(encoded);
        for offset in order.blocks(len).take_while(|_| !order.is_late()) {
            if must_map && advise(offset, block, libc::MADV_POPULATE_READ).is_some() {
                if !order.is_own {
                    advise(offset, block, libc::MADV_DONTNEED);
                }
                continue;
            }
            if fallocate(&file, FallocateFlags::KEEP_SIZE, offset, block).is_err() {
                break;
            }
            if order.is_own {
                let offset = usize::try_from(offset).map_err(io::Error::other)?;
                // SAFETY: the byte is within the mapping and the file. One read maps a huge page.
                unsafe { start.cast::<u8>().add(offset).read_volatile() };
            }
        }
        shim.write_all(&[0])?;
    }
    Ok(())
}
