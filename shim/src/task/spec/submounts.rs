//! The host's mounts below a volume.

use std::io;
use std::path::{Path, PathBuf};

/// mountinfo writes a space, a tab, a newline and a backslash in octal.
fn mount_point(line: &str) -> Option<PathBuf> {
    let escapes = [
        ("\\040", " "),
        ("\\011", "\t"),
        ("\\012", "\n"),
        ("\\134", "\\"),
    ];
    let field = line.split(' ').nth(4)?.to_string();
    let path = (escapes.iter()).fold(field, |path, (code, plain)| path.replace(code, plain));
    Some(path.into())
}

pub struct MountPoints(Vec<PathBuf>);

impl MountPoints {
    pub fn read() -> io::Result<Self> {
        let table = std::fs::read("/proc/self/mountinfo")?;
        let table = String::from_utf8_lossy(&table);
        Ok(Self(table.lines().filter_map(mount_point).collect()))
    }

    /// Relative to `dir`.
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
        assert_eq!(mount_point(line), Some(r"/a b\040c".into()));
    }
}
