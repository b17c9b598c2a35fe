//! Layers of containerd's erofs snapshotter, which are mounted anew for each container.

use std::fs;
use std::io;
use std::os::fd::AsFd;
use std::path::PathBuf;

use rustix::fs::{AtFlags, FsWord, StatxAttributes, StatxFlags, fstatfs, statx};

use crate::mount_table;

const MAGIC: FsWord = 0xe0f5_e1e2;

/// Returns the image file, if `dir` is the root of a file-backed erofs.
pub fn image_of(dir: &impl AsFd) -> io::Result<Option<(PathBuf, fs::Metadata)>> {
    if fstatfs(dir)?.f_type != MAGIC {
        return Ok(None);
    }
    let status = statx(dir, "", AtFlags::EMPTY_PATH, StatxFlags::MNT_ID)?;
    let mut mounts = mount_table::parse(&fs::read(mount_table::PATH)?).into_iter();
    let is_root = status.stx_attributes.contains(StatxAttributes::MOUNT_ROOT);
    let mount = mounts.find(|mount| u64::try_from(mount.mnt_id) == Ok(status.stx_mnt_id));
    let Some(mount) = mount.filter(|mount| is_root && mount.root == "/") else {
        return Ok(None);
    };
    // Before Linux 6.12, erofs needs a loop device.
    let setting = |name| fs::read_to_string(format!("/sys/dev/block/{}/loop/{name}", mount.majmin));
    let image = match (setting("backing_file"), setting("offset")) {
        (Ok(path), Ok(offset)) if offset == "0\n" => path.strip_suffix('\n').map(PathBuf::from),
        _ => mount.mount_source.map(PathBuf::from),
    };
    let image = image.and_then(|path| path.metadata().ok().map(|stat| (path, stat)));
    Ok(image.filter(|(_, stat)| stat.is_file()))
}
