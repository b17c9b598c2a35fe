//! Notices that a file has changed.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

/// A snapshot of a file's metadata, to detect that the file has been written or replaced.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Stamp {
    pub path: PathBuf,
    /// The inode, and the ctime's seconds and nanoseconds. `None` if the file is missing.
    state: Option<(u64, i64, i64)>,
}

impl Stamp {
    pub fn of(path: &Path) -> Self {
        let state = |file: fs::Metadata| (file.ino(), file.ctime(), file.ctime_nsec());
        Self {
            path: path.into(),
            state: path.metadata().ok().map(state),
        }
    }

    pub fn is_current(&self) -> bool {
        *self == Self::of(&self.path)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stamp_holds_until_its_file_comes_is_replaced_or_goes() {
        let dir = tempfile::tempdir().unwrap();
        let (path, new) = (dir.path().join("file"), dir.path().join("new"));
        let changes: [&dyn Fn() -> std::io::Result<()>; 3] = [
            &|| fs::write(&path, "a"),
            &|| fs::write(&new, "a").and_then(|()| fs::rename(&new, &path)),
            &|| fs::remove_file(&path),
        ];
        for change in changes {
            let stamp = Stamp::of(&path);
            assert!(stamp.is_current());
            change().unwrap();
            assert!(!stamp.is_current());
        }
    }
}
