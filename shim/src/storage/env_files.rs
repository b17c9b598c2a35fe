//! Copies [env files](squeezy_protocol::env_files) from an emptyDir whose files are in the guest to
//! the emptyDir's directory on the host. The copy is made when a container that can write there
//! exits, so it is ready before the kubelet starts the container after an init container.
//!
//! The guest chooses the names, so paths are opened a component at a time, following no symlink.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStringExt;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{AtFlags, Mode, OFlags, mkdirat, openat, unlinkat};
use rustix::io::Errno;
use squeezy_api::agent::{self, context};
use squeezy_api::client::Lease;
use squeezy_error::{Context, Error, Result, blocking};
use squeezy_protocol::agent::{EnvFilesRequest, Tree};
use squeezy_protocol::env_files::{MAX_DEPTH, MAX_FILES, MAX_SIZE};
use tokio::sync::Mutex;

use super::disk;

/// Each file's content, by its path in the volume.
type Files = BTreeMap<PathBuf, Vec<u8>>;

/// The copies in one emptyDir's directory on the host.
#[derive(Clone)]
pub struct EnvFiles(Arc<Mutex<Copies>>);

struct Copies {
    volume: PathBuf,
    files: Files,
    /// The directories that were created for the copies, each after its parent.
    dirs: Vec<PathBuf>,
}

/// Validates the guest's files, and drops any that would land in the scratch disk's directory.
fn check(tree: Tree) -> Result<Files> {
    let entries = tree.entries.into_iter();
    let mut files = Files::from_iter(entries.map(|e| (OsString::from_vec(e.path).into(), e.data)));
    let is_plain = |path: &PathBuf| {
        let is_name = |part| matches!(part, Component::Normal(_));
        path.components().all(is_name) && (1..=MAX_DEPTH).contains(&path.iter().count())
    };
    let size: usize = files.values().map(Vec::len).sum();
    if files.len() > MAX_FILES || size as u64 > MAX_SIZE.bytes() || !files.keys().all(is_plain) {
        return Err(Error::Failed("the guest's env files are invalid".into()));
    }
    files.retain(|path, _| !path.starts_with(disk::IN_EMPTY_DIR));
    Ok(files)
}

impl Copies {
    /// Opens the parent directory of `path`, and returns it with the last component.
    fn parent<'a>(&self, path: &'a Path) -> io::Result<(OwnedFd, &'a Path)> {
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let mut names = path.iter().map(Path::new);
        let last = names.next_back().ok_or(io::ErrorKind::InvalidInput)?;
        let top = OwnedFd::from(File::open(&self.volume)?);
        let dir = names.try_fold(top, |dir, name| openat(dir, name, flags, Mode::empty()))?;
        Ok((dir, last))
    }

    fn remove(&self, path: &Path, flags: AtFlags) -> io::Result<()> {
        let (dir, name) = self.parent(path)?;
        Ok(unlinkat(dir, name, flags)?)
    }

    /// Writes a file in place, since a subPath that names the file is found by its inode.
    fn write(&mut self, path: &Path, data: &[u8]) -> io::Result<()> {
        for depth in 1..path.iter().count() {
            let above = PathBuf::from_iter(path.iter().take(depth));
            let (dir, name) = self.parent(&above)?;
            match mkdirat(dir, name, Mode::RWXU) {
                Ok(()) => self.dirs.push(above),
                Err(Errno::EXIST) => {}
                Err(error) => return Err(error.into()),
            }
        }
        let (dir, name) = self.parent(path)?;
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::TRUNC | OFlags::CLOEXEC;
        let flags = flags | OFlags::NOFOLLOW | OFlags::NONBLOCK;
        File::from(openat(dir, name, flags, Mode::RUSR | Mode::WUSR)?).write_all(data)
    }

    /// Makes the copies match `new`. An error with one file does not stop the others.
    fn update(&mut self, new: Files) -> Result<()> {
        let old = std::mem::take(&mut self.files);
        let mut outcome = Ok(());
        for path in old.keys().filter(|path| !new.contains_key(*path)) {
            let removed = self.remove(path, AtFlags::empty());
            outcome = outcome.and(removed.context(format_args!("remove the copy of {path:?}")));
        }
        for dir in std::mem::take(&mut self.dirs).into_iter().rev() {
            // A directory that is not empty stays.
            if self.remove(&dir, AtFlags::REMOVEDIR).is_err() {
                self.dirs.insert(0, dir);
            }
        }
        for (path, data) in new {
            if old.get(&path) != Some(&data)
                && let Err(error) = self.write(&path, &data)
            {
                // The kubelet must not read a partial file.
                let _ = self.remove(&path, AtFlags::empty());
                outcome = outcome.and(Err(error).context(format_args!("copy {path:?}")));
                continue;
            }
            self.files.insert(path, data);
        }
        outcome
    }
}

impl EnvFiles {
    pub fn new(volume: PathBuf) -> Self {
        let (files, dirs) = Default::default();
        Self(Arc::new(Mutex::new(Copies {
            volume,
            files,
            dirs,
        })))
    }

    /// Fetches the env files anew. `mount` is the volume's index in the container's spec.
    pub async fn refresh(&self, lease: &Lease, container: u64, mount: u32) -> Result<()> {
        let mut copies = self.0.clone().lock_owned().await;
        let request = EnvFilesRequest {
            container,
            mount,
            ..Default::default()
        };
        let files = check(agent::call(lease.agent.env_files(context(), &request)).await?)?;
        blocking(move || copies.update(files)).await
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use squeezy_protocol::agent::TreeEntry;

    use super::*;

    fn tree(paths: &[&str]) -> Result<Files> {
        let entry = |path: &&str| TreeEntry {
            path: path.as_bytes().into(),
            data: b"A=1".into(),
            ..Default::default()
        };
        let mut tree = Tree::new();
        tree.entries = paths.iter().map(entry).collect();
        check(tree)
    }

    #[test]
    fn a_guest_can_name_nothing_outside_the_volume_or_in_its_disks_directory() {
        for path in [
            "",
            "/etc/a",
            "../a",
            "a/../../b",
            "./a",
            "1/2/3/4/5/6/7/8/9",
        ] {
            assert!(tree(&[path]).is_err(), "{path}");
        }
        assert_eq!(tree(&[".squeezy-scratch-disk/ext4"]), Ok(Files::new()));
    }

    #[test]
    fn copies_go_with_their_files_and_follow_no_symlink() {
        let (volume, outside) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        std::os::unix::fs::symlink(outside.path(), volume.path().join("link")).unwrap();
        let copies = EnvFiles::new(volume.path().into());
        let update = |paths: &[&str]| copies.0.blocking_lock().update(tree(paths).unwrap());
        assert!(update(&["a/b/env", "link/env", "top"]).is_err());
        assert_eq!(fs::read(volume.path().join("a/b/env")).unwrap(), b"A=1");
        assert_eq!(outside.path().read_dir().unwrap().count(), 0);
        update(&["a"]).unwrap();
        assert_eq!(fs::read(volume.path().join("a")).unwrap(), b"A=1");
        assert_eq!(volume.path().read_dir().unwrap().count(), 2);
    }
}
