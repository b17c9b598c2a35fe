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

/// Relative to `dir`.
pub fn below(dir: &Path) -> io::Result<Vec<String>> {
    let (dir, table) = (dir.canonicalize()?, std::fs::read("/proc/self/mountinfo")?);
    let table = String::from_utf8_lossy(&table);
    let relative = |path: PathBuf| Some(path.strip_prefix(&dir).ok()?.to_str()?.to_string());
    let found = table.lines().filter_map(mount_point).filter_map(relative);
    Ok(found.filter(|path| !path.is_empty()).collect())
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
