//! What a container has written before its snapshot, and the same writes in a replica.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, FileType, Gid, Mode, Timespec, Timestamps, Uid, XattrFlags};
use serde::{Deserialize, Serialize};
use squeezy_error::Context;
use squeezy_util::{Size, fd_path, tolerate};

use super::tree::{self, Compare, Content, Lister, Listing, Node};

/// The most data that a snapshot's files may have. It stays in memory while a replica runs.
const MAX_DATA: Size = Size::mib(256);
const MAX_XATTRS: usize = 64 << 10;

#[derive(Debug, Serialize, Deserialize)]
pub enum Change {
    Remove(PathBuf),
    Put(PathBuf, Saved),
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Saved {
    node: Node,
    /// The seconds and nanoseconds of its last write.
    written: (i64, i64),
    xattrs: Vec<(String, Vec<u8>)>,
    /// For a regular file, the number of the file that holds its data.
    data: Option<usize>,
}

/// A directory that holds the data of saved files.
pub struct Keeper<'a> {
    dir: &'a Path,
    count: usize,
    size: Size,
}

fn data_path(dir: &Path, number: usize) -> PathBuf {
    dir.join(format!("data-{number}"))
}

fn xattrs_of(file: &File) -> io::Result<Vec<(String, Vec<u8>)>> {
    let (path, mut buffer) = (fd_path(file), vec![0; MAX_XATTRS]);
    let len = rustix::fs::listxattr(&path, &mut buffer)?;
    let names = String::from_utf8(buffer[..len].into()).map_err(io::Error::other)?;
    let names = names.split_terminator('\0');
    let names = names.filter(|name| !name.starts_with("trusted.overlay."));
    let read = |name: &str| {
        let len = rustix::fs::getxattr(&path, name, &mut buffer)?;
        Ok((name.into(), buffer[..len].into()))
    };
    names.map(read).collect()
}

impl<'a> Keeper<'a> {
    pub fn new(dir: &'a Path) -> Self {
        let (count, size) = (0, Size::ZERO);
        Self { dir, count, size }
    }

    fn save(&mut self, top: &File, path: &Path) -> io::Result<Change> {
        let file = tree::find(top, path)?;
        let (stat, mut data) = (file.metadata()?, None);
        if stat.is_file() {
            (self.count, self.size) = (self.count + 1, self.size + Size::new(stat.len()));
            if self.size > MAX_DATA {
                return Err(io::Error::other(format!("more than {MAX_DATA} of files")));
            }
            let mut copy = File::create_new(data_path(self.dir, *data.insert(self.count)))?;
            io::copy(&mut File::open(fd_path(&file))?, &mut copy)?;
        }
        let saved = Saved {
            node: Node::of(&file, &stat, Compare::Stamps)?,
            written: (stat.mtime(), stat.mtime_nsec()),
            xattrs: xattrs_of(&file)?,
            data,
        };
        Ok(Change::Put(path.into(), saved))
    }

    /// The changes that lead from one listing of `top` to its present one.
    pub fn changes(&mut self, top: &File, old: &Listing, new: &Listing) -> io::Result<Vec<Change>> {
        let gone = old.keys().rev().filter(|path| !new.contains_key(*path));
        let mut changes = Vec::from_iter(gone.cloned().map(Change::Remove));
        // All that is below a directory which has been replaced must be made again.
        let mut replaced: Option<&Path> = None;
        for (path, node) in new {
            let is_below = replaced.is_some_and(|dir| path.starts_with(dir));
            if old.get(path) == Some(node) && !is_below {
                continue;
            }
            if node.is_gap() || node.content == (Content::Directory { is_opaque: true }) {
                changes.push(Change::Remove(path.clone()));
                replaced = replaced.filter(|_| is_below).or(Some(path));
            }
            if !node.is_dir() && !node.is_gap() && links(top, path)? > 1 {
                return Err(io::Error::other(format!("{path:?} has hard links")));
            }
            if !node.is_gap() {
                changes.push(self.save(top, path).io_context(format_args!("{path:?}"))?);
            }
        }
        Ok(changes)
    }

    /// The changes that would undo `change`, which has not been made yet.
    pub fn reverse(&mut self, top: &File, change: &Change) -> io::Result<Vec<Change>> {
        let (Change::Remove(path) | Change::Put(path, _)) = change;
        let mut undo = vec![Change::Remove(path.clone())];
        let old = match tree::find(top, path) {
            Err(error) if is_absent(&error) => return Ok(undo),
            old => old?,
        };
        let keeps_dir = matches!(change, Change::Put(_, new) if new.node.is_dir());
        if keeps_dir || !old.metadata()?.is_dir() {
            return Ok(vec![self.save(top, path)?]);
        }
        for below in Lister::default().list(&old, Compare::Stamps)?.keys() {
            undo.push(self.save(top, &PathBuf::from_iter(path.iter().chain(below)))?);
        }
        Ok(undo)
    }
}

fn links(top: &File, path: &Path) -> io::Result<u64> {
    Ok(tree::find(top, path)?.metadata()?.nlink())
}

fn is_absent(error: &io::Error) -> bool {
    [ErrorKind::NotFound, ErrorKind::NotADirectory].contains(&error.kind())
}

/// Runs `action` with a path whose last name alone is looked up.
fn at(top: &File, path: &Path, action: impl FnOnce(&Path) -> io::Result<()>) -> io::Result<()> {
    let (parent, name) = (path.parent().zip(path.file_name())).ok_or(ErrorKind::ResourceBusy)?;
    let parent = tree::find(top, parent)?;
    if !parent.metadata()?.is_dir() {
        return Err(ErrorKind::NotADirectory.into());
    }
    action(&fd_path(&parent).join(name))
}

fn remove(top: &File, path: &Path) -> io::Result<()> {
    let removed = at(top, path, crate::sys::tree::remove);
    removed.or_else(|error| is_absent(&error).then_some(()).ok_or(error))
}

fn make(entry: &Path, node: &Node) -> io::Result<()> {
    let kind = FileType::from_raw_mode(node.mode);
    match &node.content {
        Content::Directory { .. } => fs::create_dir(entry),
        Content::Link(target) => symlink(target, entry),
        Content::Special(device) => Ok(rustix::fs::mknodat(CWD, entry, kind, Mode::RUSR, *device)?),
        _ => File::create_new(entry).map(drop),
    }
}

fn put(top: &File, path: &Path, saved: &Saved, data: &Path) -> io::Result<()> {
    let node = &saved.node;
    let is_alike = |file: &File| Ok((file.metadata()?.mode() ^ node.mode) & libc::S_IFMT == 0);
    let may_stay = node.is_dir() || saved.data.is_some();
    if !(may_stay && (tree::find(top, path).and_then(|old| is_alike(&old))).unwrap_or(false)) {
        remove(top, path)?;
        at(top, path, |entry| make(entry, node))?;
    }
    let file = tree::find(top, path)?;
    if !is_alike(&file)? {
        return Err(io::Error::other("another container has replaced it"));
    }
    let itself = fd_path(&file);
    if let Some(number) = saved.data {
        let mut copy = File::open(data_path(data, number))?;
        io::copy(&mut copy, &mut File::create(&itself)?)?;
    }
    let (uid, gid) = (Uid::from_raw(node.uid), Gid::from_raw(node.gid));
    rustix::fs::chownat(&file, "", Some(uid), Some(gid), AtFlags::EMPTY_PATH)?;
    if !matches!(node.content, Content::Link(_)) {
        fs::set_permissions(&itself, Permissions::from_mode(node.mode))?;
    }
    for (name, value) in &saved.xattrs {
        rustix::fs::setxattr(&itself, name, value, XattrFlags::empty())?;
    }
    let (tv_sec, tv_nsec) = saved.written;
    let times = Timestamps {
        last_access: Timespec { tv_sec, tv_nsec },
        last_modification: Timespec { tv_sec, tv_nsec },
    };
    let set = rustix::fs::utimensat(CWD, &itself, &times, AtFlags::empty());
    tolerate(ErrorKind::Unsupported, set.map_err(Into::into))
}

impl Change {
    /// `data` is the directory of the [`Keeper`] that made this change.
    pub fn apply(&self, top: &File, data: &Path) -> io::Result<()> {
        match self {
            Self::Remove(path) => remove(top, path).io_context(format_args!("remove {path:?}")),
            Self::Put(path, saved) => {
                put(top, path, saved, data).io_context(format_args!("write {path:?}"))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, TestRng, TestRunner};
    use tempfile::{TempDir, tempdir};

    use super::*;

    /// Each step writes, links, makes or removes something at one of a few paths. Some fail.
    fn edit(dir: &TempDir, steps: &[(u8, Vec<u8>)]) {
        for (action, names) in steps {
            let path = PathBuf::from_iter(names.iter().map(u8::to_string));
            let top = File::open(dir.path()).unwrap();
            let _ = remove(&top, &path);
            let _ = at(&top, &path, |entry| match action {
                0..3 => fs::create_dir(entry),
                3 => symlink("/nowhere", entry),
                4 => Ok(()),
                _ => fs::write(entry, [*action]),
            });
        }
    }

    #[test]
    fn a_replica_gets_the_same_files_and_can_get_its_own_back() {
        let steps = || prop::collection::vec((0..7u8, prop::collection::vec(0..2u8, 1..4)), 0..20);
        let config = Config::with_cases(100);
        let seed = TestRng::deterministic_rng(config.rng_algorithm);
        let outcome = TestRunner::new_with_rng(config, seed).run(&(steps(), steps()), |(a, b)| {
            let [first, replica, data, kept] = [(); 4].map(|()| tempdir().unwrap());
            let [source, top] = [&first, &replica].map(|dir| File::open(dir.path()).unwrap());
            let list = |top| Lister::default().list(top, Compare::Contents).unwrap();
            edit(&first, &a);
            edit(&replica, &a);
            let old = list(&source);
            edit(&first, &b);
            let new = list(&source);

            let (mut keeper, mut undo) = (Keeper::new(kept.path()), Vec::new());
            for change in Keeper::new(data.path()).changes(&source, &old, &new)? {
                undo.push(keeper.reverse(&top, &change)?);
                change.apply(&top, data.path())?;
            }
            prop_assert_eq!(list(&top), new);
            for change in undo.iter().rev().flatten() {
                change.apply(&top, kept.path())?;
            }
            prop_assert_eq!(list(&top), old);
            Ok(())
        });
        outcome.unwrap();
    }
}
