//! Work on files that no tool in the image does.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirEntryExt, MetadataExt, OpenOptionsExt};
use std::sync::{Mutex, OnceLock};
use std::time::Instant;

use rustix::fs::{AtFlags, CWD, XattrFlags};
use rustix::process::{Resource, Rlimit, setrlimit};
use syscalls::Errno;

use crate::Result;
use crate::memory::PAGE;

/// The name of an error, such as `EAGAIN`.
pub fn name_of(error: &std::io::Error) -> String {
    let name = error
        .raw_os_error()
        .and_then(|code| Errno::new(code).name());
    name.unwrap_or("?").into()
}

pub fn write(path: &str, size: usize) -> Result<()> {
    let mut file = File::create(path)?;
    for _ in 0..size / 65536 {
        file.write_all(&[1; 65536])?;
        std::thread::yield_now();
    }
    Ok(())
}

pub fn read(path: &str) -> Result<()> {
    let (mut file, mut chunk) = (File::open(path)?, vec![0; 65536]);
    while file.read(&mut chunk)? > 0 {}
    Ok(())
}

/// Maps a whole file for reading.
fn map(path: &str) -> Result<&'static [u8]> {
    let file = File::open(path)?;
    let (len, fd) = (file.metadata()?.len().try_into()?, file.as_raw_fd());
    // SAFETY: the mapping is new, and no test changes a file that it scans.
    unsafe {
        match libc::mmap(
            std::ptr::null_mut(),
            len,
            libc::PROT_READ,
            libc::MAP_SHARED,
            fd,
            0,
        ) {
            libc::MAP_FAILED => Err(std::io::Error::last_os_error().into()),
            at => Ok(std::slice::from_raw_parts(at.cast::<u8>(), len)),
        }
    }
}

/// Reads a byte of each page of a file, through a mapping that stays for the next call. Answers
/// with the nanoseconds that it took.
pub fn scan(path: &str) -> Result<String> {
    static MAPPED: Mutex<BTreeMap<String, &[u8]>> = Mutex::new(BTreeMap::new());
    let mut mapped = MAPPED.lock()?;
    if !mapped.contains_key(path) {
        mapped.insert(path.into(), map(path)?);
    }
    let start = Instant::now();
    std::hint::black_box(
        mapped[path]
            .iter()
            .step_by(PAGE)
            .fold(0, |all, byte| all | byte),
    );
    Ok(start.elapsed().as_nanos().to_string())
}

pub fn set_xattr(path: &str, name: &str, value: &str) -> Result<()> {
    Ok(rustix::fs::setxattr(
        path,
        name,
        value.as_bytes(),
        XattrFlags::empty(),
    )?)
}

pub fn get_xattr(path: &str, name: &str) -> Result<String> {
    // As most programs do, this asks for the size first.
    let mut value = vec![0; rustix::fs::getxattr_query(path, name).unwrap_or(0)];
    match rustix::fs::getxattr(path, name, &mut value[..]) {
        Err(rustix::io::Errno::NODATA) => Ok("none".into()),
        length => Ok(String::from_utf8_lossy(&value[..length?]).into()),
    }
}

/// Sets an ACL that has entries only for the owner, the group and others.
pub fn set_mode_by_acl(path: &str, mode: u32) -> Result<()> {
    let entries = [(1, mode >> 6), (4, mode >> 3), (32, mode)];
    let words = entries
        .into_iter()
        .flat_map(|(tag, rights)| [tag | (rights & 7) << 16, u32::MAX]);
    let acl = Vec::from_iter([2].into_iter().chain(words).flat_map(u32::to_le_bytes));
    Ok(rustix::fs::setxattr(
        path,
        "system.posix_acl_access",
        &acl,
        XattrFlags::empty(),
    )?)
}

/// Opens a file, and says how many of its pages are then in the cache.
pub fn cached(path: &str) -> Result<String> {
    // `cachestat` would see nothing of a file in an overlay.
    let bytes = map(path)?;
    let (at, mut pages) = (
        bytes.as_ptr().cast_mut().cast(),
        vec![0; bytes.len().div_ceil(PAGE)],
    );
    // SAFETY: the call writes a byte for each page, and nothing uses the mapping afterwards.
    if unsafe { libc::mincore(at, bytes.len(), pages.as_mut_ptr()) | libc::munmap(at, bytes.len()) }
        != 0
    {
        return Err(std::io::Error::last_os_error().into());
    }
    Ok(pages
        .iter()
        .filter(|page| *page & 1 == 1)
        .count()
        .to_string())
}

/// Writes `name` into a file that has no name, and then gives it that one.
pub fn through_tmpfile(dir: &str, name: &str) -> Result<()> {
    let mut file = File::options()
        .write(true)
        .custom_flags(libc::O_TMPFILE)
        .open(dir)?;
    file.write_all(name.as_bytes())?;
    let (from, to) = (
        format!("/proc/self/fd/{}", file.as_raw_fd()),
        format!("{dir}/{name}"),
    );
    Ok(rustix::fs::linkat(
        CWD,
        from,
        CWD,
        to,
        AtFlags::SYMLINK_FOLLOW,
    )?)
}

/// The entries whose inode number in the listing, or whose device, is not as `stat` has it.
pub fn wrong_inodes(dir: &str) -> Result<String> {
    let (device, mut wrong) = (fs::metadata(dir)?.dev(), Vec::new());
    for entry in fs::read_dir(dir)? {
        let entry = entry?;
        let stat = entry.metadata()?;
        if (stat.dev(), stat.ino()) != (device, entry.ino()) {
            wrong.push(entry.file_name().to_string_lossy().into_owned());
        }
    }
    Ok(wrong.join(" "))
}

/// Opens a file again and again, and keeps it open. Answers with the error that ended that.
pub fn open_until_refused(path: &str) -> String {
    loop {
        match File::open(path) {
            Ok(file) => std::mem::forget(file),
            Err(error) => return name_of(&error),
        }
    }
}

static MAY_WRITE: OnceLock<()> = OnceLock::new();

/// Opens that many numbered files. A thread for each writes an `x` to it after [`let_write`].
pub fn ready_writers(dir: &str, count: u32) -> Result<()> {
    let limit = Some(u64::from(count) + 100);
    setrlimit(
        Resource::Nofile,
        Rlimit {
            current: limit,
            maximum: limit,
        },
    )?;
    for number in 0..count {
        let mut file = File::options()
            .write(true)
            .open(format!("{dir}/{number}"))?;
        std::thread::Builder::new()
            .stack_size(16 << 10)
            .spawn(move || {
                MAY_WRITE.wait();
                file.write_all(b"x")
            })?;
    }
    Ok(())
}

pub fn let_write() {
    MAY_WRITE.get_or_init(|| ());
}

/// Does one small thing many times. Answers with the nanoseconds that it took in all.
pub fn many(verb: &str, dir: &str, count: u32) -> Result<String> {
    let log = || {
        File::options()
            .append(true)
            .create(true)
            .open(format!("{dir}/log"))
    };
    let (mut log, line) = ((verb == "append").then(log).transpose()?, [b'.'; 100]);
    let start = Instant::now();
    for path in (0..count).map(|number| format!("{dir}/{number}")) {
        match (verb, &mut log) {
            (_, Some(log)) => log.write_all(&line)?,
            ("create", _) => fs::write(path, line)?,
            ("read", _) => drop(fs::read(path)?),
            ("unlink", _) => fs::remove_file(path)?,
            _ => return Err("no such verb".into()),
        }
    }
    Ok(start.elapsed().as_nanos().to_string())
}
