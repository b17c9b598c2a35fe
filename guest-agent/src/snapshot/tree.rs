//! Lists the files below a directory, within one mount. Another container may change them
//! meanwhile, so no symlink is followed, and only regular files and directories are opened.

use std::collections::BTreeMap;
use std::fs::{self, File, Metadata};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, FileType, OFlags, StatxFlags, statx};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use squeezy_error::Context;
use squeezy_util::{Size, fd_path};

use crate::sys::tree::open;

/// The most files that a [`Lister`] lists, and the most that it reads of them.
const MAX_ENTRIES: usize = 10_000;
const MAX_TOTAL: Size = Size::mib(256);
/// A larger file is known by its size and times.
const MAX_READ: Size = Size::mib(64);

/// The files of a tree, by relative path. The top's path is empty.
pub type Listing = BTreeMap<PathBuf, Node>;

/// What a program can learn of a file.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Node {
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub content: Content,
    /// When a regular file last changed in any way. It is no part of a snapshot's key.
    pub changed: Option<(i64, i64)>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Content {
    /// An opaque directory of an overlay hides the directory below it.
    Directory {
        is_opaque: bool,
    },
    Digest([u8; 32]),
    /// A regular file that was not read: its size, and the times of its last write and change.
    Stamp([i64; 5]),
    Link(PathBuf),
    /// A FIFO, or the device with this number.
    Special(u64),
}

/// How a regular file is told from another.
#[derive(Clone, Copy, PartialEq)]
pub enum Compare {
    Contents,
    ContentsAndTimes,
    Stamps,
}

/// An `O_PATH` descriptor of what is at `path`, even if that is a symlink.
pub fn find(top: &File, path: &Path) -> io::Result<File> {
    match path.as_os_str().is_empty() {
        true => top.try_clone(),
        false => open(top, path, OFlags::PATH),
    }
}

/// As [`find`], with the attributes that the host has now. The guest caches those of a volume's
/// files, and only an open by name is sure to refresh a regular file's.
fn find_anew(top: &File, path: &Path) -> io::Result<File> {
    let file = find(top, path)?;
    let fresh = AtFlags::EMPTY_PATH | AtFlags::STATX_FORCE_SYNC;
    let mode = statx(&file, "", fresh, StatxFlags::BASIC_STATS)?.stx_mode;
    match FileType::from_raw_mode(mode.into()) {
        FileType::RegularFile if path.as_os_str().is_empty() => File::open(fd_path(&file)),
        FileType::RegularFile => open(top, path, OFlags::NONBLOCK | OFlags::NOCTTY),
        _ => Ok(file),
    }
}

/// The first [`MAX_READ`] of a regular file that [`find`] has opened.
pub fn read(file: &File) -> io::Result<Vec<u8>> {
    let (file, mut data) = (File::open(fd_path(file))?, Vec::new());
    file.take(MAX_READ.bytes()).read_to_end(&mut data)?;
    Ok(data)
}

fn is_opaque(dir: &File) -> bool {
    let mut value = [0];
    rustix::fs::getxattr(fd_path(dir), "trusted.overlay.opaque", &mut value) == Ok(1)
        && value == *b"y"
}

impl Node {
    pub fn of(file: &File, stat: &Metadata, compare: Compare) -> io::Result<Self> {
        let content = if stat.is_dir() {
            let is_opaque = compare == Compare::Contents && is_opaque(file);
            Content::Directory { is_opaque }
        } else if stat.is_symlink() {
            let target = rustix::fs::readlinkat(file, "", [])?;
            Content::Link(target.into_string().map_err(io::Error::other)?.into())
        } else if !stat.is_file() {
            Content::Special(stat.rdev())
        } else if compare != Compare::Stamps && stat.len() <= MAX_READ.bytes() {
            let (mut data, mut hash) = (File::open(fd_path(file))?.take(stat.len()), Sha256::new());
            io::copy(&mut data, &mut hash)?;
            Content::Digest(hash.finalize().into())
        } else {
            let (size, written) = (stat.len().cast_signed(), stat.mtime());
            Content::Stamp([
                size,
                written,
                stat.mtime_nsec(),
                stat.ctime(),
                stat.ctime_nsec(),
            ])
        };
        Ok(Self {
            mode: stat.mode(),
            uid: stat.uid(),
            gid: stat.gid(),
            content,
            changed: (compare == Compare::ContentsAndTimes && stat.is_file())
                .then(|| (stat.ctime(), stat.ctime_nsec())),
        })
    }

    pub fn is_dir(&self) -> bool {
        matches!(self.content, Content::Directory { .. })
    }

    /// Whether a replica must have nothing in this file's place: it is an overlay's whiteout, or a
    /// socket, which CRIU binds anew.
    pub fn is_gap(&self) -> bool {
        let kind = self.mode & libc::S_IFMT;
        kind == libc::S_IFSOCK || (kind == libc::S_IFCHR && self.content == Content::Special(0))
    }
}

/// Lists trees, within bounds that hold for all of them together.
#[derive(Default)]
pub struct Lister {
    listed: usize,
    read: Size,
}

impl Lister {
    /// Lists `top` and all below it, except mount points.
    pub fn list(&mut self, top: &File, compare: Compare) -> io::Result<Listing> {
        let (mut listing, mut pending) = (Listing::new(), vec![PathBuf::new()]);
        let too_much = |what| {
            Err(io::Error::other(format!(
                "{what}, in its root and volumes together"
            )))
        };
        while let Some(path) = pending.pop() {
            if path.to_str().is_none() {
                return Err(io::Error::other(format!("the name {path:?} is not UTF-8")));
            }
            let file = match find_anew(top, &path) {
                Err(error) if [Some(Errno::XDEV), Some(Errno::NOENT)].contains(&errno(&error)) => {
                    continue;
                }
                file => file.io_context(format_args!("{path:?}"))?,
            };
            let stat = file.metadata()?;
            if stat.is_dir() {
                for entry in fs::read_dir(fd_path(&file))?.take(MAX_ENTRIES) {
                    pending.push(path.join(entry?.file_name()));
                }
            }
            self.listed += 1;
            if self.listed + pending.len() >= MAX_ENTRIES {
                return too_much(format!("{MAX_ENTRIES} files or more"));
            }
            let node = Node::of(&file, &stat, compare)?;
            if let Content::Digest(_) = node.content {
                self.read = self.read + Size::new(stat.len());
            }
            listing.insert(path, node);
            if self.read > MAX_TOTAL {
                return too_much(format!("more than {MAX_TOTAL} to compare"));
            }
        }
        Ok(listing)
    }
}

fn errno(error: &io::Error) -> Option<Errno> {
    Errno::from_io_error(error)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_volume_that_is_mounted_many_times_counts_each_time() {
        let dir = tempfile::tempdir().unwrap();
        (1..100).for_each(|name| fs::write(dir.path().join(name.to_string()), "").unwrap());
        let (top, mut lister) = (File::open(dir.path()).unwrap(), Lister::default());
        let listed = (0..200).take_while(|_| lister.list(&top, Compare::Stamps).is_ok());
        assert_eq!(listed.count(), MAX_ENTRIES / 100 - 1);
    }
}
