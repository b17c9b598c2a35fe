//! The kernel's table of mounts.

use std::path::PathBuf;

use procfs::process::MountInfo;

pub const PATH: &str = "/proc/self/mountinfo";

/// The kernel escapes a space, tab, newline or backslash in octal, and the procfs crate keeps that.
fn unescape(text: &str) -> String {
    let text = text.replace("\\040", " ").replace("\\011", "\t");
    text.replace("\\012", "\n").replace("\\134", "\\")
}

/// Parses mountinfo. Bad lines are skipped, so that one odd host mount cannot fail every pod.
pub fn parse(table: &[u8]) -> Vec<MountInfo> {
    let table = String::from_utf8_lossy(table);
    let mut mounts = Vec::from_iter(table.lines().flat_map(MountInfo::from_line));
    for mount in &mut mounts {
        mount.mount_point = PathBuf::from(unescape(&mount.mount_point.to_string_lossy()));
        mount.root = unescape(&mount.root);
        mount.mount_source = mount.mount_source.as_deref().map(unescape);
    }
    mounts
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn undoes_each_escape_once() {
        let line = r"36 35 98:0 / /a\040b\134040c rw - erofs /an\040image rw";
        let mount = parse(line.as_bytes()).remove(0);
        assert_eq!(mount.mount_point.to_str(), Some(r"/a b\040c"));
        assert_eq!(mount.mount_source.as_deref(), Some("/an image"));
    }
}
