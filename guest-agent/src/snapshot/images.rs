//! A snapshot's files: CRIU's images, and what the container wrote.
//!
//! In the guest they are in cowfs, whose pages a restored process maps in place of copying them.
//! On the host they are one file: a tar archive, and a checksum of the snapshot's name and that.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::mount::MountAttrFlags;
use squeezy_error::{Context, Result};
use squeezy_util::Size;
use squeezy_util::mounts::new_mount;
use tokio::sync::OnceCell;
use xxhash_rust::xxh64::Xxh64;

use super::agents_path;
use super::later::Later;

const CHUNK: usize = 1 << 20;
/// A client waits two minutes for a start, and a cold one must still fit in.
const LOAD_TIMEOUT: Duration = Duration::from_secs(45);
const TAR_BLOCK: Size = Size::new(512);
/// The two empty blocks that end an archive, and the checksum.
const TRAILER: Size = Size::new(2 * 512 + 8);

/// A directory in cowfs. Its pages are freed once it has been dropped and nobody maps them.
pub struct Images(Later);

/// A reader or a writer that keeps a checksum of what passes.
struct Summed<T>(T, Xxh64);

impl<T> Summed<T> {
    fn new(inner: T, name: &str) -> Self {
        let mut sum = Xxh64::new(0);
        sum.update(name.as_bytes());
        Self(inner, sum)
    }
}

impl<T: Read> Read for Summed<T> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.0.read(buffer)?;
        self.1.update(&buffer[..len]);
        Ok(len)
    }
}

impl<T: Write> Write for Summed<T> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let len = self.0.write(data)?;
        self.1.update(&data[..len]);
        Ok(len)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

fn pack(dir: &Path, name: &str, to: impl Write) -> io::Result<()> {
    let mut archive = tar::Builder::new(Summed::new(BufWriter::with_capacity(CHUNK, to), name));
    archive.sparse(false);
    for entry in fs::read_dir(dir)? {
        let entry = entry?;
        archive.append_file(entry.file_name(), &mut File::open(entry.path())?)?;
    }
    let Summed(mut to, sum) = archive.into_inner()?;
    to.write_all(&sum.digest().to_le_bytes())?;
    to.flush()
}

fn unpack(mut from: File, name: &str, dir: &Path) -> io::Result<()> {
    let (mut sum, start) = ([0; 8], Instant::now());
    let len = from.metadata()?.len().saturating_sub(8);
    // Small files and headers come in one request. A whole chunk passes this buffer by.
    let reader = BufReader::new(Summed::new((&from).take(len), name));
    let (mut archive, mut chunk) = (tar::Archive::new(reader), vec![0; CHUNK]);
    for entry in archive.entries()? {
        let mut entry = entry?;
        let mut file = File::create_new(dir.join(entry.path()?.file_name().unwrap_or_default()))?;
        while let len @ 1.. = entry.read(&mut chunk)? {
            file.write_all(&chunk[..len])?;
            if start.elapsed() > LOAD_TIMEOUT {
                return Err(io::ErrorKind::TimedOut.into());
            }
        }
    }
    let mut rest = archive.into_inner().into_inner();
    io::copy(&mut rest, &mut io::sink())?;
    let found = rest.1.digest().to_le_bytes();
    from.read_exact(&mut sum)?;
    (sum == found)
        .then_some(())
        .ok_or_else(|| io::Error::other("its checksum is wrong"))
}

/// Opens a file of the host's without the guest's cache, which would hold a second copy.
fn open(path: &str, is_written: bool) -> io::Result<File> {
    let mut options = File::options();
    options.read(!is_written).write(is_written);
    options.custom_flags(libc::O_DIRECT).open(path)
}

/// Each method blocks.
impl Images {
    pub fn new() -> Result<Self> {
        let mount = new_mount("cowfs", [], MountAttrFlags::empty());
        mount.map(Later::new).map(Self).context("mount cowfs")
    }

    pub fn load(path: &str, name: &str) -> Result<Self> {
        let images = Self::new()?;
        let loaded = open(path, false).and_then(|file| unpack(file, name, &images.path()));
        loaded.context("read the snapshot").map(|()| images)
    }

    pub fn save(&self, path: &str, name: &str) -> Result<()> {
        let saved = open(path, true).and_then(|file| pack(&self.path(), name, file));
        saved.context("write the snapshot")
    }

    pub fn path(&self) -> PathBuf {
        agents_path(&self.0)
    }

    /// The size of the file that [`Self::save`] writes.
    pub fn size(&self) -> Result<Size> {
        packed_size(&self.path()).context("measure the snapshot")
    }
}

fn packed_size(dir: &Path) -> io::Result<Size> {
    fs::read_dir(dir)?.try_fold(TRAILER, |sum, entry| {
        Ok(sum + TAR_BLOCK + Size::new(entry?.metadata()?.len()).round_up(TAR_BLOCK))
    })
}

/// The one copy of a snapshot that all its replicas share. The first of them fills it, and
/// those that wait for that share its failure too.
pub type Shared = Arc<OnceCell<Result<Images>>>;

pub fn shared(name: &str) -> Shared {
    static IN_USE: Mutex<BTreeMap<String, Weak<OnceCell<Result<Images>>>>> =
        Mutex::new(BTreeMap::new());
    let mut in_use = IN_USE.lock();
    in_use.retain(|_, images| images.strong_count() > 0);
    let shared = in_use.get(name).and_then(Weak::upgrade).unwrap_or_default();
    in_use.insert(name.into(), Arc::downgrade(&shared));
    shared
}

/// Lets go of a snapshot. If nobody else holds it, its files have gone when this returns. This blocks.
pub fn release(shared: Shared) {
    if let Some(Ok(images)) = Arc::into_inner(shared).and_then(OnceCell::into_inner) {
        images.0.close();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn unpacked(bytes: &[u8], name: &str) -> io::Result<Vec<u8>> {
        let (file, dir) = (tempfile::NamedTempFile::new()?, tempfile::tempdir()?);
        fs::write(&file, bytes)?;
        unpack(file.reopen()?, name, dir.path())?;
        fs::read(dir.path().join("pages"))
    }

    #[test]
    fn only_an_undamaged_file_of_the_right_name_is_read() {
        let (dir, mut bytes) = (tempfile::tempdir().unwrap(), Vec::new());
        fs::write(dir.path().join("pages"), [7; 700]).unwrap();
        fs::write(dir.path().join("empty"), []).unwrap();
        pack(dir.path(), "name", &mut bytes).unwrap();
        assert_eq!(packed_size(dir.path()).unwrap().bytes(), bytes.len() as u64);
        assert_eq!(unpacked(&bytes, "name").unwrap(), [7; 700]);
        assert!(unpacked(&bytes, "other").is_err());
        for at in (0..bytes.len()).step_by(13) {
            let mut damaged = bytes.clone();
            damaged[at] ^= 1;
            assert!(unpacked(&damaged, "name").is_err(), "{at}");
            assert!(unpacked(&bytes[..at], "name").is_err(), "{at}");
        }
    }
}
