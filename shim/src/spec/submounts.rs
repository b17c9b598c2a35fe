//! The host's mounts below a volume.

use std::io;
use std::path::{Path, PathBuf};

use procfs::process::MountInfo;

/// mountinfo writes a space, a tab, a newline and a backslash in octal, and procfs leaves them so.
fn unescape(path: &Path) -> PathBuf {
    let escapes = [
        ("\\040", " "),
        ("\\011", "\t"),
        ("\\012", "\n"),
        ("\\134", "\\"),
    ];
    let path = path.to_string_lossy().into_owned();
    let path = (escapes.iter()).fold(path, |path, (code, plain)| path.replace(code, plain));
    path.into()
}

pub struct MountPoints(Vec<PathBuf>);

impl MountPoints {
    pub fn read() -> io::Result<Self> {
        Ok(Self::parse(&std::fs::read("/proc/self/mountinfo")?))
    }

    /// Goes a line at a time, so that one odd mount of the host's cannot fail every pod.
    fn parse(table: &[u8]) -> Self {
        let table = String::from_utf8_lossy(table);
        let mounts = table.lines().flat_map(MountInfo::from_line);
        Self(mounts.map(|mount| unescape(&mount.mount_point)).collect())
    }

    /// The mount points below `dir`, relative to it.
    pub fn below(&self, dir: &Path) -> io::Result<Vec<&str>> {
        let dir = dir.canonicalize()?;
        let found = (self.0.iter()).filter_map(|path| path.strip_prefix(&dir).ok()?.to_str());
        Ok(found.filter(|path| !path.is_empty()).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn undoes_each_escape_once() {
        let line = r"36 35 98:0 / /a\040b\134040c rw - tmpfs tmpfs rw";
        assert_eq!(
            MountPoints::parse(line.as_bytes()).0,
            [Path::new(r"/a b\040c")]
        );
    }
}
