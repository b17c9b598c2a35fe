//! Finds the [env files](squeezy_protocol::env_files) in an emptyDir. The pod can change the volume
//! meanwhile, so no path leaves the volume, and only directories and regular files are opened.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::fs::File;
use std::io::Read;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Dir, FileType, Mode, OFlags, ResolveFlags, openat2};
use slog::{Logger, warn};
use squeezy_error::{Context, Result};
use squeezy_protocol::agent::{Tree, TreeEntry};
use squeezy_protocol::env_files::{MAX_DEPTH, MAX_FILES, MAX_SIZE, is_env_file};
use squeezy_util::fd_path;

/// How many of a volume's entries are looked at. Those nearest to its top come first.
const MAX_ENTRIES: usize = 1000;
/// How much of a file is read to tell whether it is an env file.
const HEAD_BYTES: u64 = 16 << 10;

/// Opens `path` with the volume as the root for symlinks, as the kubelet does.
fn open(volume: &File, path: &Path, flags: OFlags) -> Option<OwnedFd> {
    let (path, within) = (Path::new(".").join(path), ResolveFlags::IN_ROOT);
    openat2(volume, path, flags | OFlags::CLOEXEC, Mode::empty(), within).ok()
}

/// The content of an env file. A file longer than `room` may be cut off, but stays longer.
fn read(volume: &File, path: &Path, room: u64) -> Option<Vec<u8>> {
    let found = File::from(open(volume, path, OFlags::PATH)?);
    found.metadata().ok()?.is_file().then_some(())?;
    let mut options = File::options();
    options
        .read(true)
        .custom_flags(libc::O_NONBLOCK | libc::O_NOATIME);
    let file = &options.open(fd_path(&found)).ok()?;
    let mut data = Vec::new();
    file.take(HEAD_BYTES).read_to_end(&mut data).ok()?;
    is_env_file(&data).then_some(())?;
    file.take(room).read_to_end(&mut data).ok().map(|_| data)
}

/// Searches the volume breadth first. This blocks.
pub fn find(volume: &str, log: &Logger) -> Result<Tree> {
    let volume = File::open(volume).context("open the volume")?;
    let (mut tree, mut dirs) = (Tree::new(), VecDeque::from([PathBuf::new()]));
    let (mut room, mut seen, mut left_out) = (MAX_SIZE.bytes(), 0, 0);
    while let Some(dir) = dirs.pop_front() {
        let entries = open(&volume, &dir, OFlags::DIRECTORY).and_then(|dir| Dir::new(dir).ok());
        let entries = entries.into_iter().flatten().map_while(|entry| entry.ok());
        let entries =
            entries.filter(|entry| entry.file_name() != c"." && entry.file_name() != c"..");
        for entry in entries.take(MAX_ENTRIES - seen) {
            seen += 1;
            let path = dir.join(OsStr::from_bytes(entry.file_name().to_bytes()));
            if entry.file_type() == FileType::Directory && path.iter().count() < MAX_DEPTH {
                dirs.push_back(path);
            } else if let Some(data) = read(&volume, &path, room) {
                if tree.entries.len() == MAX_FILES || data.len() as u64 > room {
                    left_out += 1;
                    continue;
                }
                room -= data.len() as u64;
                tree.entries.push(TreeEntry {
                    path: path.into_os_string().into_vec(),
                    data,
                    ..Default::default()
                });
            }
        }
    }
    if left_out > 0 {
        warn!(log, "env files left out: an emptyDir gives up to {}, of {} together", MAX_FILES, MAX_SIZE;
            "files" => left_out);
    }
    Ok(tree)
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn it_takes_the_env_files_that_fit_and_never_leaves_the_volume() {
        let (volume, outside) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let path = |name| volume.path().join(name);
        fs::write(outside.path().join("env"), "OUTSIDE=1").unwrap();
        symlink(outside.path().join("env"), path("out")).unwrap();
        fs::create_dir(path("dir")).unwrap();
        fs::write(path("dir/env"), "A=1").unwrap();
        symlink("dir/env", path("link")).unwrap();
        fs::write(path("text"), "no variable").unwrap();
        fs::write(path("large"), "A=1\n".repeat(100_000)).unwrap();
        let found = find(volume.path().to_str().unwrap(), &squeezy_logging::root());
        let found = found.unwrap().entries;
        assert!(found.iter().all(|file| file.data == b"A=1"));
        let paths = Vec::from_iter(found.iter().map(|file| &file.path[..]));
        assert_eq!(paths, [&b"link"[..], b"dir/env"]);
    }
}
