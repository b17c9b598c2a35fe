//! Finds the socket file that a container has named, and tells whether the config lists it.

use std::ffi::OsStr;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use rustix::fs::{CWD, FileType, Mode, OFlags, ResolveFlags, openat2};
use rustix::io::Errno;
use rustix::net::{SocketAddrUnix, SocketType};
use squeezy_protocol::socket::new_socket;
use squeezy_util::fd_path;

use crate::storage::submounts::MountTable;

/// A volume that is a socket or may hold one.
#[derive(Clone)]
pub struct Volume {
    /// The source's canonical path.
    pub top: PathBuf,
    pub has_submounts: bool,
    pub is_id_mapped: bool,
}

impl Volume {
    /// The host's path for a path in the volume, which comes from the guest.
    pub fn path(&self, inside: &[u8]) -> io::Result<PathBuf> {
        let mut parts = Path::new(OsStr::from_bytes(inside)).components();
        let path = self.top.components().chain(parts.clone()).collect();
        let is_plain = parts.all(|part| matches!(part, Component::Normal(_)));
        (is_plain && inside.len() < libc::PATH_MAX as usize)
            .then_some(path)
            .ok_or(Errno::INVAL.into())
    }

    /// Opens the socket that is at [`Self::path`] now. No symlink is followed. This blocks.
    pub fn open(&self, path: &Path) -> io::Result<OwnedFd> {
        let (flags, mut how) = (OFlags::PATH | OFlags::CLOEXEC, ResolveFlags::NO_SYMLINKS);
        let mut file = openat2(CWD, &self.top, flags, Mode::empty(), how)?;
        if let Some(inside) = path
            .strip_prefix(&self.top)
            .ok()
            .filter(|_| path != self.top)
        {
            how.set(ResolveFlags::NO_XDEV, !self.has_submounts);
            file = openat2(file, inside, flags, Mode::empty(), how)?;
        }
        match FileType::from_raw_mode(rustix::fs::fstat(&file)?.st_mode) {
            FileType::Socket => Ok(file),
            _ => Err(Errno::CONNREFUSED.into()),
        }
    }
}

/// Whether a canonical path is at or below a listed one, or is a bind mount of such a place, as a
/// CSI driver makes. A listed path's last name is not followed, since a pod may be able to make it
/// a symlink. This blocks.
pub fn is_listed(path: &Path, listed: &[PathBuf]) -> bool {
    let resolve = |path: &PathBuf| match path.parent().zip(path.file_name()) {
        Some((parent, name)) => Some(parent.canonicalize().ok()?.join(name)),
        None => path.canonicalize().ok(),
    };
    let (listed, table) = (
        Vec::from_iter(listed.iter().filter_map(resolve)),
        MountTable::default(),
    );
    let is_bound_from = |listed: &PathBuf| {
        let origins = table.origin_of(path).zip(table.origin_of(listed));
        origins.is_some_and(|(own, listed)| own.0 == listed.0 && own.1.starts_with(listed.1))
    };
    listed.iter().any(|listed| path.starts_with(listed)) || listed.iter().any(is_bound_from)
}

/// Whether any socket is bound to a file. A datagram socket's `connect` sends nothing.
pub fn is_bound(file: &OwnedFd) -> io::Result<bool> {
    let address = SocketAddrUnix::new(fd_path(file))?;
    Ok(rustix::net::connect(new_socket(SocketType::DGRAM)?, &address) != Err(Errno::CONNREFUSED))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;
    use std::os::unix::net::UnixListener;

    use super::*;

    #[test]
    fn nothing_that_a_guest_names_leads_out_of_a_volume_or_a_listed_path() {
        let dir = tempfile::tempdir().unwrap();
        let (top, outside) = (dir.path().join("v"), dir.path().join("secret.sock"));
        std::fs::create_dir(&top).unwrap();
        let _server = UnixListener::bind(&outside).unwrap();
        symlink(&outside, top.join("link")).unwrap();
        symlink(dir.path(), top.join("up")).unwrap();
        let volume = Volume {
            top: top.clone(),
            has_submounts: true,
            is_id_mapped: false,
        };
        let names = ["../secret.sock", "link", "up/secret.sock"];
        for name in names.into_iter().chain(outside.to_str()) {
            let opened = volume.path(name.as_bytes()).and_then(|it| volume.open(&it));
            assert!(opened.is_err(), "{name}");
        }
        assert!(is_listed(&outside, &[dir.path().into()]));
        let others = [top.join("link"), dir.path().join("secret"), top];
        assert!(!is_listed(&outside, &others));
    }
}
