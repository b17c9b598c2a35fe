//! Writes files and links by rename, so that a reader or a crash finds the old one or the new.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind::NotFound, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt, symlink};
use std::path::Path;

use squeezy_error::{Context, Result};
use squeezy_util::tolerate;

/// Makes a directory that every user can enter, whatever the umask: the VMM runs as its own.
pub(crate) fn make_dir(dir: &Path) -> io::Result<()> {
    if dir.is_dir() {
        return Ok(());
    }
    let parent = dir.parent().unwrap_or(dir);
    make_dir(parent)?;
    fs::create_dir(dir)?;
    fs::set_permissions(dir, Permissions::from_mode(0o755))?;
    File::open(parent)?.sync_all()
}

/// Has `make` write a draft, and renames that to `path`. A draft that a crash has left is reused.
fn put(path: &Path, make: impl FnOnce(&Path) -> io::Result<()>) -> Result<()> {
    let (dir, draft) = (path.with_file_name(""), path.with_extension("squeezy-new"));
    let write = || {
        make_dir(&dir)?;
        tolerate(NotFound, fs::remove_file(&draft))?;
        make(&draft)?;
        fs::rename(&draft, path)?;
        File::open(&dir)?.sync_all()
    };
    let written = write().inspect_err(|_| _ = fs::remove_file(&draft));
    written.context(format_args!("write {}", path.display()))
}

/// Gives the file this content and mode, unless it has both already.
pub fn replace(path: &Path, content: &[u8], mode: u32) -> Result<()> {
    let has_mode = |file: fs::Metadata| (file.permissions().mode() ^ mode) & 0o7777 == 0;
    if path.metadata().is_ok_and(has_mode) && fs::read(path).is_ok_and(|old| old == content) {
        return Ok(());
    }
    put(path, |draft| {
        let mut options = File::options();
        let mut file = options
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(draft)?;
        file.write_all(content)?;
        file.set_permissions(Permissions::from_mode(mode))?;
        file.sync_all()
    })
}

pub(crate) fn link(path: &Path, target: &Path) -> Result<()> {
    match fs::read_link(path).is_ok_and(|old| old == target) {
        true => Ok(()),
        false => put(path, |draft| symlink(target, draft)),
    }
}

/// Copies a file, or a directory with all below it. Everyone may read the copy.
pub(crate) fn copy(from: &Path, to: &Path) -> Result<()> {
    let doing = format!("read {}", from.display());
    let metadata = from.metadata().context(&doing)?;
    if !metadata.is_dir() {
        let is_program = metadata.permissions().mode() & 0o100 != 0;
        let mode = if is_program { 0o755 } else { 0o644 };
        return replace(to, &fs::read(from).context(&doing)?, mode);
    }
    fs::read_dir(from).context(&doing)?.try_for_each(|entry| {
        let name = entry.context(&doing)?.file_name();
        copy(&from.join(&name), &to.join(name))
    })
}
