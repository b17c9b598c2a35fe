//! Installs files by rename and never in place, so that running programs keep their old files.

use std::fs::{self, Permissions};
use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result};
use tempfile::NamedTempFile;

pub fn replace(path: &Path, content: &[u8], permissions: Permissions) -> Result<()> {
    let write = || {
        let dir = path.with_file_name("");
        fs::create_dir_all(&dir)?;
        let mut new = NamedTempFile::new_in(dir)?;
        new.write_all(content)?;
        new.as_file().set_permissions(permissions)?;
        new.as_file().sync_all()?;
        anyhow::Ok(new.persist(path).map(drop)?)
    };
    write().with_context(|| format!("write {}", path.display()))
}

pub fn copy(from: &Path, to: &Path) -> Result<()> {
    let metadata = from.metadata()?;
    if !metadata.is_dir() {
        return replace(to, &fs::read(from)?, metadata.permissions());
    }
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        copy(&entry.path(), &to.join(entry.file_name()))?;
    }
    Ok(())
}
