//! The host's table of mounts.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use rustix::fs::{AtFlags, CWD, StatxFlags, statx};
use squeezy_util::mount_table::{self, PATH};
use squeezy_util::mounts::RESTRICTIONS;

/// The flag in `statfs` for each of the [`RESTRICTIONS`]. The last is `ST_NOSYMFOLLOW`.
const FLAGS: [u64; 4] = [libc::ST_NOSUID, libc::ST_NODEV, libc::ST_NOEXEC, 0x2000];

/// The restrictions of the mount that holds `path`, as `MOUNT_ATTR_` bits.
pub fn restrictions_at(path: &Path) -> io::Result<u64> {
    let flags = rustix::fs::statfs(path)?.f_flags.cast_unsigned();
    let set = (RESTRICTIONS.iter().zip(FLAGS)).filter(|(_, flag)| flags & flag != 0);
    Ok(set.map(|((_, bit), _)| bit).sum())
}

#[derive(Clone, Debug)]
pub struct HostMount {
    pub id: u64,
    pub path: PathBuf,
    pub read_only: bool,
    /// As `MOUNT_ATTR_` bits.
    pub restrictions: u64,
    /// The mount's device, and its root on that device. A later mount may reuse the id.
    origin: (String, String),
}

impl HostMount {
    pub fn is(&self, other: &Self) -> bool {
        (self.id, &self.origin) == (other.id, &other.origin)
    }
}

/// A snapshot of the host's mount table, read on first use.
#[derive(Default)]
pub struct MountTable(OnceLock<Vec<HostMount>>);

fn parse(table: &[u8]) -> Vec<HostMount> {
    let mounts = mount_table::parse(table).into_iter();
    // Skip autofs trigger points. Whatever autofs has mounted has an entry of its own.
    let mounts = mounts.filter(|mount| mount.fs_type != "autofs");
    let mut mounts = Vec::from_iter(mounts.map(|mount| {
        HostMount {
            id: mount.mnt_id.unsigned_abs().into(),
            path: mount.mount_point,
            read_only: mount.mount_options.contains_key("ro"),
            restrictions: (RESTRICTIONS.iter())
                .filter(|(option, _)| mount.mount_options.contains_key(*option))
                .map(|(_, bit)| bit)
                .sum(),
            origin: (mount.majmin, mount.root),
        }
    }));
    mounts.sort_by(|one, other| one.path.cmp(&other.path));
    mounts
}

impl MountTable {
    fn all(&self) -> io::Result<impl Iterator<Item = &HostMount>> {
        if self.0.get().is_none() {
            let _ = self.0.set(parse(&std::fs::read(PATH)?));
        }
        Ok(self.0.get().into_iter().flatten())
    }

    /// The mounts at and below a canonical path, parents first.
    pub fn within(&self, dir: &Path) -> io::Result<Vec<HostMount>> {
        let within = self.all()?.filter(|mount| mount.path.starts_with(dir));
        Ok(within.cloned().collect())
    }

    /// The device of the file at a canonical path, and the file's path on that device. This blocks.
    pub fn origin_of(&self, path: &Path) -> Option<(&str, PathBuf)> {
        let stat = statx(CWD, path, AtFlags::SYMLINK_NOFOLLOW, StatxFlags::MNT_ID).ok()?;
        let mount = self.all().ok()?.find(|it| it.id == stat.stx_mnt_id)?;
        let inside = path.strip_prefix(&mount.path).ok()?;
        Some((&mount.origin.0, Path::new(&mount.origin.1).join(inside)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_what_is_below_a_directory_from_the_top_down() {
        let lines = ["/v/a/b", "/v", "/very", "/v/a"]
            .map(|path| format!("1 1 0:1 / {path} ro - tmpfs t rw\n"));
        let table = MountTable(parse(lines.concat().as_bytes()).into());
        let below = table.within(Path::new("/v")).unwrap();
        assert!(
            below
                .iter()
                .map(|mount| &mount.path)
                .eq(["/v", "/v/a", "/v/a/b"].map(Path::new))
        );
    }
}
