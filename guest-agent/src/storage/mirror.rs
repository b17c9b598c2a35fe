//! Writes a mirrored volume: makes a directory match the host's, in the kubelet's order of updates.
//! Programs that watch a ConfigMap or a Secret rely on that order.
//!
//! A container with `CAP_SYS_ADMIN` can change the directory meanwhile. So each entry is reached
//! from a descriptor of its parent, no symlink is followed, and only regular files are opened.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, Gid, OFlags, Uid, chownat};
use squeezy_protocol::agent::{Tree, TreeEntry};
use squeezy_util::{fd_path, tolerate};

use crate::sys::tree::{open, remove};

fn is(entry: &TreeEntry, kind: u32) -> bool {
    entry.mode & libc::S_IFMT == kind
}

fn path_in_tree(entry: &TreeEntry) -> PathBuf {
    Path::new(".").join(OsStr::from_bytes(&entry.path))
}

/// An `O_PATH` descriptor of what is at `path`, even if that is a symlink.
fn find(dir: &File, path: &Path) -> io::Result<File> {
    open(dir, path, OFlags::PATH)
}

/// Like [`find`], but `path` must be a directory.
fn find_dir(root: &File, path: &Path) -> io::Result<File> {
    find(root, &path.join("."))
}

/// Makes `name` in `dir` an entry of the right kind, and for a symlink with the right target.
fn make(dir: &File, name: &OsStr, entry: &TreeEntry) -> io::Result<()> {
    let path = fd_path(dir).join(name);
    if (path.symlink_metadata()).is_ok_and(|old| !is(entry, old.mode() & libc::S_IFMT)) {
        remove(&path)?;
    }
    let target = Path::new(OsStr::from_bytes(&entry.data));
    let made = match entry.mode & libc::S_IFMT {
        libc::S_IFLNK if fs::read_link(&path).is_ok_and(|old| old != target) => {
            let mut new = path.clone().into_os_string();
            new.push("_tmp");
            let _ = fs::remove_file(&new);
            symlink(target, &new)?;
            fs::rename(new, path)
        }
        libc::S_IFLNK => symlink(target, path),
        libc::S_IFDIR => fs::create_dir(path),
        _ => File::create_new(path).and_then(|mut file| file.write_all(&entry.data)),
    };
    tolerate(ErrorKind::AlreadyExists, made)
}

fn put(root: &File, entry: &TreeEntry) -> io::Result<()> {
    let path = path_in_tree(entry);
    if let Some((parent, name)) = path.parent().zip(path.file_name()) {
        make(&find_dir(root, parent)?, name, entry)?;
    }
    let file = find(root, &path)?;
    let (now, itself) = (file.metadata()?, fd_path(&file));
    if !is(entry, now.mode() & libc::S_IFMT) {
        let cause = format!("a container has replaced {path:?}");
        return Err(io::Error::other(cause));
    }
    if now.is_file() && (now.len() != entry.data.len() as u64 || fs::read(&itself)? != entry.data) {
        fs::write(&itself, &entry.data)?;
    }
    if (now.uid(), now.gid()) != (entry.uid, entry.gid) {
        let (uid, gid) = (Uid::from_raw(entry.uid), Gid::from_raw(entry.gid));
        chownat(&file, "", Some(uid), Some(gid), AtFlags::EMPTY_PATH)?;
    }
    if now.mode() != entry.mode && !now.is_symlink() {
        fs::set_permissions(itself, Permissions::from_mode(entry.mode))?;
    }
    Ok(())
}

fn prune(root: &File, path: &Path, wanted: &HashSet<PathBuf>) -> io::Result<()> {
    let dir = find_dir(root, path)?;
    for entry in fs::read_dir(fd_path(&dir))? {
        let entry = entry?;
        let path = path.join(entry.file_name());
        if !wanted.contains(&path) {
            remove(&entry.path())?;
        } else if entry.file_type()?.is_dir() {
            prune(root, &path, wanted)?;
        }
    }
    Ok(())
}

/// Writes the new files first, then the symlinks to them, and only then removes the old files.
pub fn apply(root: &Path, tree: &Tree) -> io::Result<()> {
    let root = File::open(root)?;
    let mut entries: Vec<_> = tree.entries.iter().collect();
    entries.sort_by_key(|entry| (is(entry, libc::S_IFLNK), &entry.path));
    (entries.iter()).try_for_each(|entry| put(&root, entry))?;
    let wanted = entries.into_iter().map(path_in_tree).collect();
    prune(&root, Path::new("."), &wanted)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tree(entries: &[(&str, u32, &str)]) -> Tree {
        let entry = |&(path, mode, data): &(&str, u32, &str)| TreeEntry {
            path: path.into(),
            mode,
            uid: nix::unistd::getuid().as_raw(),
            gid: nix::unistd::getgid().as_raw(),
            data: data.into(),
            ..Default::default()
        };
        Tree {
            entries: entries.iter().map(entry).collect(),
            ..Default::default()
        }
    }

    #[test]
    fn no_symlink_that_is_planted_meanwhile_leads_out() {
        let (root, outside) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let victim = outside.path().join("file");
        fs::write(&victim, "mine").unwrap();
        let before = victim.metadata().unwrap().mode();
        let update = tree(&[
            ("dir", libc::S_IFDIR | 0o755, ""),
            ("dir/file", libc::S_IFREG | 0o707, "theirs"),
        ]);

        std::thread::scope(|scope| {
            // An update may fail, and is then tried again.
            let updates = scope.spawn(|| (0..5000).for_each(|_| drop(apply(root.path(), &update))));
            let (planted, spare) = (root.path().join("planted"), root.path().join("spare"));
            while !updates.is_finished() {
                let _ = symlink(&victim, &planted);
                let _ = fs::rename(&planted, root.path().join("dir/file"));
                let _ = fs::rename(root.path().join("dir"), &spare);
                let _ = symlink(outside.path(), root.path().join("dir"));
                let _ = fs::remove_file(root.path().join("dir"));
                let _ = fs::rename(&spare, root.path().join("dir"));
            }
        });
        assert_eq!(fs::read(&victim).unwrap(), b"mine");
        assert_eq!(victim.metadata().unwrap().mode(), before);
    }

    #[test]
    fn an_entry_can_change_into_any_other_kind() {
        let root = tempfile::tempdir().unwrap();
        let kinds = [
            vec![("a", libc::S_IFREG | 0o640, "text")],
            vec![("a", libc::S_IFLNK | 0o777, "/nowhere")],
            vec![("a", libc::S_IFLNK | 0o777, "elsewhere")],
            vec![
                ("a/b", libc::S_IFREG | 0o600, ""),
                ("a", libc::S_IFDIR | 0o750, ""),
            ],
        ];
        for (from, to) in kinds.iter().flat_map(|a| kinds.iter().map(move |b| (a, b))) {
            apply(root.path(), &tree(from)).unwrap();
            apply(root.path(), &tree(to)).unwrap();
            for (path, mode, data) in to {
                let path = root.path().join(path);
                assert_eq!(path.symlink_metadata().unwrap().mode(), *mode);
                let link = fs::read_link(&path).map(|target| target.display().to_string());
                let found = link.or_else(|_| fs::read_to_string(&path));
                assert_eq!(found.unwrap_or_default(), *data);
            }
        }
        apply(root.path(), &tree(&[])).unwrap();
        assert_eq!(root.path().read_dir().unwrap().count(), 0);
    }
}
