//! Tells in which of a container's volumes a socket file is, and where.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use squeezy_protocol::agent::Volume;
use squeezy_util::fd_path;

/// A `struct file_handle`, with room for any handle.
#[repr(C)]
struct Handle {
    len: u32,
    kind: i32,
    bytes: [u8; 128],
}

/// Opens a file again as a path, through the mount of `dir`, which is on the same file system.
fn reopen_through(file: &File, dir: &File) -> nix::Result<OwnedFd> {
    let (len, kind, bytes, mut mount) = (128, 0, [0; 128], 0_i32);
    let mut handle = Handle { len, kind, bytes };
    let handle = &raw mut handle;
    let (file, dir, empty) = (file.as_raw_fd(), dir.as_raw_fd(), c"".as_ptr());
    // SAFETY: the first call writes the mount's id and at most `len` bytes of the handle, which the
    // second call reads. That returns a new descriptor.
    unsafe {
        let flags = libc::AT_EMPTY_PATH;
        Errno::result(libc::name_to_handle_at(
            file,
            empty,
            handle.cast(),
            &raw mut mount,
            flags,
        ))?;
        let opened = libc::open_by_handle_at(dir, handle.cast(), libc::O_PATH | libc::O_CLOEXEC);
        Errno::result(opened).map(|fd| OwnedFd::from_raw_fd(fd))
    }
}

/// A file's path within an export. It goes by the file itself, since a container may have bound it
/// anywhere.
fn path_within(export: &str, file: &File) -> Option<PathBuf> {
    let identity = |stat: fs::Metadata| (stat.dev(), stat.ino());
    let (top, own) = (
        identity(fs::metadata(export).ok()?),
        identity(file.metadata().ok()?),
    );
    if top.0 != own.0 || top == own {
        return (top == own).then(PathBuf::new);
    }
    let dir = rustix::fs::open(
        export,
        rustix::fs::OFlags::DIRECTORY,
        rustix::fs::Mode::empty(),
    );
    let path = fs::read_link(fd_path(&reopen_through(file, &dir.ok()?.into()).ok()?)).ok()?;
    Some(path.strip_prefix(export).ok()?.into())
}

/// The file's path within a volume. This blocks.
pub fn find(volume: &Volume, file: &File) -> Option<PathBuf> {
    let mut below = volume.submounts.iter().rev();
    let in_submount = below.find_map(|submount| {
        let inside = path_within(submount.source.as_ref()?, file)?;
        let point = Path::new(OsStr::from_bytes(&submount.path));
        Some(point.components().chain(inside.components()).collect())
    });
    in_submount.or_else(|| path_within(&volume.source, file))
}
