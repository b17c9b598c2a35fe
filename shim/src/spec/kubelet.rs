//! Tells the kinds of volume apart by where the kubelet and CRI put them.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::sys::statfs::{TMPFS_MAGIC, statfs};

const EMPTY_DIR: &str = "kubernetes.io~empty-dir";
/// The volume plugins whose files the kubelet writes and updates, and containers only read.
const UPDATED: [&str; 4] = [
    "kubernetes.io~configmap",
    "kubernetes.io~secret",
    "kubernetes.io~projected",
    "kubernetes.io~downward-api",
];

fn is_in(source: &Path, plugin: &str) -> bool {
    source.parent().is_some_and(|dir| dir.ends_with(plugin))
}

/// The emptyDir that a mount's source is, or is a subPath of.
pub fn empty_dir_of(source: &Path) -> Option<PathBuf> {
    if is_in(source, EMPTY_DIR) {
        return Some(source.into());
    }
    // POD/volume-subpaths/VOLUME/CONTAINER/INDEX
    let named = source.ancestors().nth(2)?;
    let pod = named.parent().filter(|d| d.ends_with("volume-subpaths"))?;
    let volumes = pod.with_file_name("volumes").join(EMPTY_DIR);
    Some(volumes.join(named.file_name()?)).filter(|dir| dir.is_dir())
}

/// The directory of all emptyDirs of the pod that a mount's source belongs to.
pub fn empty_dirs_beside(source: &Path) -> Option<PathBuf> {
    match empty_dir_of(source) {
        Some(dir) => dir.parent().map(Into::into),
        None => (source.ancestors().nth(3))
            .filter(|_| is_termination_log(source))
            .map(|pod| pod.join("volumes").join(EMPTY_DIR)),
    }
}

pub fn is_updated(source: &Path) -> bool {
    UPDATED.iter().any(|plugin| is_in(source, plugin)) && source.is_dir()
}

/// Whether a source is `pods/UID/containers/CONTAINER/ID`, the file for a container's last message.
pub fn is_termination_log(source: &Path) -> bool {
    let name_above = |levels| source.ancestors().nth(levels)?.file_name();
    name_above(2) == Some("containers".as_ref()) && name_above(4) == Some("pods".as_ref())
}

fn identity(path: &Path) -> Option<(u64, u64)> {
    let metadata = path.symlink_metadata().ok()?;
    Some((metadata.dev(), metadata.ino()))
}

fn is_own_tmpfs(dir: &Path) -> bool {
    let device = |path: &Path| identity(path).map(|(device, _)| device);
    statfs(dir).is_ok_and(|fs| fs.filesystem_type() == TMPFS_MAGIC)
        && device(dir) != dir.parent().and_then(device)
}

/// Finds a source's path, by inode, within an emptyDir whose files are in the guest. The search is
/// short: the host's directory holds only the kubelet's subPath directories and copies of env
/// files.
pub fn sub_path(volume: &Path, source: &Path) -> Option<PathBuf> {
    // Joining an empty path leaves a slash at the end, which a file cannot have.
    Some(find(volume, identity(source)?)?.components().collect())
}

fn find(dir: &Path, wanted: (u64, u64)) -> Option<PathBuf> {
    if identity(dir)? == wanted {
        return Some(PathBuf::new());
    }
    let entries = dir.read_dir().ok()?.flatten();
    let mut below = entries.filter(|entry| entry.file_type().is_ok_and(|kind| !kind.is_symlink()));
    below.find_map(|entry| Some(Path::new(&entry.file_name()).join(find(&entry.path(), wanted)?)))
}

/// If the source is in the pod's `/dev/shm` or a memory emptyDir, returns the host's tmpfs and the
/// source's path within it.
pub fn pod_memory(source: &Path, sandbox: Option<&str>) -> Option<(PathBuf, PathBuf)> {
    let is_shm = sandbox.is_some_and(|id| source.ends_with(format!("sandboxes/{id}/shm")));
    let volume = match is_shm {
        true => source.into(),
        false => empty_dir_of(source)?,
    };
    let sub_path = is_own_tmpfs(&volume).then(|| sub_path(&volume, source))??;
    Some((volume, sub_path))
}
