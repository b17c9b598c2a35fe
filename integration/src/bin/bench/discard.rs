//! The host's discard with no guest: the least that any way of reclaiming could cost.

use std::fs::File;
use std::io::Write;

use anyhow::{Result, ensure};
use rustix::fs::{FallocateFlags, fallocate};
use squeezy_integration::Size;
use squeezy_integration::host::{self, HugeTmpfs};
use tempfile::TempDir;

use crate::meter::time;

/// Memory of the kind that is behind a guest's.
pub struct HostMemory {
    file: File,
    tmpfs: HugeTmpfs,
    _dir: TempDir,
}

impl HostMemory {
    const NAME: &str = "memory";

    pub fn fill(size: Size) -> Result<Self> {
        let dir = tempfile::tempdir_in("/run")?;
        let tmpfs = HugeTmpfs::mount(dir.path().join("huge"))?;
        let mut file = File::create(tmpfs.0.join(Self::NAME))?;
        let chunk = vec![1; 2 << 20];
        (0..size.bytes() >> 21).try_for_each(|_| file.write_all(&chunk))?;
        Ok(Self {
            file,
            tmpfs,
            _dir: dir,
        })
    }

    /// Discards the last `size` of what is left. Returns the milliseconds that it took.
    pub fn discard(&self, size: Size) -> Result<f64> {
        let resident = || host::resident(&self.tmpfs.0.join(Self::NAME));
        let rest = resident()? - size;
        let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        let elapsed = time(|| Ok(fallocate(&self.file, flags, rest.bytes(), size.bytes())?))?;
        ensure!(resident()? == rest);
        Ok(elapsed)
    }
}
