//! Makes a directory match the host's, in the order in which the kubelet updates one. Programs
//! that watch a ConfigMap or a Secret rely on that order.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt, lchown, symlink};
use std::path::{Path, PathBuf};

use squeezy_protocol::agent::{Tree, TreeEntry};

fn is(entry: &TreeEntry, kind: u32) -> bool {
    entry.mode & libc::S_IFMT == kind
}

fn remove(path: &Path) -> io::Result<()> {
    match path.symlink_metadata()?.is_dir() {
        true => fs::remove_dir_all(path),
        false => fs::remove_file(path),
    }
}

fn put(path: &Path, entry: &TreeEntry) -> io::Result<()> {
    if (path.symlink_metadata()).is_ok_and(|old| !is(entry, old.mode() & libc::S_IFMT)) {
        remove(path)?;
    }
    if is(entry, libc::S_IFLNK) {
        let target = Path::new(OsStr::from_bytes(&entry.data));
        match fs::read_link(path) {
            Ok(old) if old == target => {}
            Ok(_) => {
                let mut new = path.as_os_str().to_owned();
                new.push("_tmp");
                let _ = fs::remove_file(&new);
                symlink(target, &new)?;
                fs::rename(new, path)?;
            }
            Err(_) => symlink(target, path)?,
        }
    } else if is(entry, libc::S_IFDIR) {
        fs::create_dir_all(path)?;
    } else if !fs::read(path).is_ok_and(|old| old == entry.data) {
        fs::write(path, &entry.data)?;
    }

    let now = path.symlink_metadata()?;
    if (now.uid(), now.gid()) != (entry.uid, entry.gid) {
        lchown(path, Some(entry.uid), Some(entry.gid))?;
    }
    if now.mode() != entry.mode && !now.is_symlink() {
        fs::set_permissions(path, Permissions::from_mode(entry.mode))?;
    }
    Ok(())
}

fn prune(dir: &Path, wanted: &HashSet<PathBuf>) -> io::Result<()> {
    for entry in fs::read_dir(dir)? {
        let entry = entry?;
        if !wanted.contains(&entry.path()) {
            remove(&entry.path())?;
        } else if entry.file_type()?.is_dir() {
            prune(&entry.path(), wanted)?;
        }
    }
    Ok(())
}

/// New files come first, then the links that lead to them, and only then do the old ones go.
pub fn apply(root: &Path, tree: &Tree) -> io::Result<()> {
    let path = |entry: &TreeEntry| root.join(OsStr::from_bytes(&entry.path));
    let mut entries: Vec<_> = tree.entries.iter().collect();
    entries.sort_by_key(|entry| (is(entry, libc::S_IFLNK), &entry.path));
    (entries.iter()).try_for_each(|entry| put(&path(entry), entry))?;
    prune(root, &entries.into_iter().map(path).collect())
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
