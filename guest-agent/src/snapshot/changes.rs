//! What a container has written before its snapshot, and the same writes in a replica.

use std::collections::BTreeSet;
use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, FileType, Gid, Mode, Timespec, Timestamps, Uid, XattrFlags};
use serde::{Deserialize, Serialize};
use squeezy_error::Context;
use squeezy_util::{Size, fd_path, tolerate};

use super::data::Data;
use super::tree::{self, Compare, Content, Lister, Listing, Node};

/// The most data that a snapshot's files may have. It stays in memory while a replica runs.
const MAX_DATA: Size = Size::mib(256);
const MAX_XATTRS: usize = 64 << 10;

#[derive(Debug, Serialize, Deserialize)]
pub enum Change {
    Remove(PathBuf),
    Put(PathBuf, Saved),
    /// Sets a directory's time, once its entries have been changed.
    Touch(PathBuf, Time),
}

/// The seconds and nanoseconds of a file's last write.
type Time = (i64, i64);

#[derive(Debug, Serialize, Deserialize)]
pub struct Saved {
    node: Node,
    written: Time,
    xattrs: Vec<(String, Vec<u8>)>,
    /// Only a regular file has this.
    data: Option<Data>,
}

/// A directory that holds the data of saved files.
pub struct Keeper<'a> {
    dir: &'a Path,
    count: usize,
    size: Size,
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
            let source = File::open(fd_path(&file))?;
            let found = data.insert(Data::find(&source, stat.len(), self.count)?);
            (self.count, self.size) = (self.count + 1, self.size + found.size());
            if self.size > MAX_DATA {
                return Err(io::Error::other(format!("more than {MAX_DATA} of files")));
            }
            found.save(&source, self.dir)?;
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
        let parents = BTreeSet::from_iter(changes.iter().filter_map(|it| it.path().parent()));
        let touch = |dir: &Path| {
            let stat = tree::find(top, dir)?.metadata()?;
            Ok(Change::Touch(dir.into(), (stat.mtime(), stat.mtime_nsec())))
        };
        let is_left = |dir: &&Path| new.get(*dir).is_some_and(Node::is_dir);
        let touches = parents.into_iter().filter(is_left).map(touch);
        changes.extend(touches.collect::<io::Result<Vec<_>>>()?);
        Ok(changes)
    }

    /// The changes that would undo `change`, which has not been made yet.
    pub fn reverse(&mut self, top: &File, change: &Change) -> io::Result<Vec<Change>> {
        let (Change::Remove(path) | Change::Put(path, _)) = change else {
            return Ok(Vec::new());
        };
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
fn at<T>(top: &File, path: &Path, action: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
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

/// Makes an empty entry. A regular file is left open for writing.
fn make(top: &File, path: &Path, node: &Node) -> io::Result<File> {
    let (kind, mut options) = (FileType::from_raw_mode(node.mode), File::options());
    let options = options.write(true).create_new(true).mode(node.mode & 0o777);
    at(top, path, |entry| {
        match &node.content {
            Content::Directory { .. } => fs::create_dir(entry)?,
            Content::Link(target) => symlink(target, entry)?,
            Content::Special(device) => rustix::fs::mknodat(CWD, entry, kind, Mode::RUSR, *device)?,
            _ => return options.open(entry),
        }
        tree::find(top, path)
    })
}

/// As [`make`], but a directory or a regular file that is there already keeps its inode.
fn make_or_reuse(top: &File, path: &Path, saved: &Saved) -> io::Result<File> {
    let node = &saved.node;
    match tree::find(top, path) {
        Err(error) if is_absent(&error) => {}
        Ok(old) if saved.data.is_some() && old.metadata()?.is_file() => {
            return File::create(fd_path(&old));
        }
        Ok(old) if node.is_dir() && old.metadata()?.is_dir() => return Ok(old),
        _ => remove(top, path)?,
    }
    make(top, path, node)
}

fn touch(file: &File, (tv_sec, tv_nsec): Time) -> io::Result<()> {
    let times = Timestamps {
        last_access: Timespec { tv_sec, tv_nsec },
        last_modification: Timespec { tv_sec, tv_nsec },
    };
    let set = rustix::fs::utimensat(CWD, fd_path(file), &times, AtFlags::empty());
    tolerate(ErrorKind::Unsupported, set.map_err(Into::into))
}

/// Each change may be a round trip to the host, so what is right already is left alone.
fn put(top: &File, path: &Path, saved: &Saved, dir: &Path) -> io::Result<()> {
    let (node, file) = (&saved.node, make_or_reuse(top, path, saved)?);
    let (itself, stat) = (fd_path(&file), file.metadata()?);
    if (stat.mode() ^ node.mode) & libc::S_IFMT != 0 {
        return Err(io::Error::other("another container has replaced it"));
    }
    if let Some(data) = &saved.data {
        data.write(dir, &file)?;
    }
    if (stat.uid(), stat.gid()) != (node.uid, node.gid) {
        let (uid, gid) = (Uid::from_raw(node.uid), Gid::from_raw(node.gid));
        rustix::fs::chownat(&file, "", Some(uid), Some(gid), AtFlags::EMPTY_PATH)?;
    }
    // A change of owner clears the set-id bits.
    let has_set_id = node.mode & (libc::S_ISUID | libc::S_ISGID) != 0;
    if !stat.is_symlink() && (stat.mode() != node.mode || has_set_id) {
        fs::set_permissions(&itself, Permissions::from_mode(node.mode))?;
    }
    for (name, value) in &saved.xattrs {
        rustix::fs::setxattr(&itself, name, value, XattrFlags::empty())?;
    }
    touch(&file, saved.written)
}

impl Change {
    fn path(&self) -> &Path {
        let (Self::Remove(path) | Self::Put(path, _) | Self::Touch(path, _)) = self;
        path
    }

    /// `dir` is the directory of the [`Keeper`] that made this change.
    pub fn apply(&self, top: &File, dir: &Path) -> io::Result<()> {
        let done = match self {
            Self::Remove(path) => remove(top, path),
            Self::Put(path, saved) => put(top, path, saved, dir),
            Self::Touch(path, time) => tree::find(top, path).and_then(|it| touch(&it, *time)),
        };
        done.io_context(format_args!("{:?}", self.path()))
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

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
                5 => File::create(entry).and_then(|sparse| {
                    sparse.write_all_at(b"first", 9000)?;
                    sparse.write_all_at(b"second", 30_000)?;
                    sparse.set_len(50_000)
                }),
                _ => fs::write(entry, [*action]),
            });
        }
    }

    #[test]
    fn a_replica_gets_the_same_files_and_can_get_its_own_back() {
        let steps = || prop::collection::vec((0..8u8, prop::collection::vec(0..2u8, 1..4)), 0..20);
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
