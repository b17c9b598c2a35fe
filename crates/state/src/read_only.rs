//! `read-only`: the part of the state directory that a server of metrics is given in its place.
//!
//! It is laid out as the whole is, and has only the counters, each VM's header, and a socket on which
//! that VM's supervisor answers questions and takes no orders.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use squeezy_error::{Context, Result};
use squeezy_util::tolerate;
use tokio::net::UnixListener;

use crate::{IDENTITY, SOCKET, STATE_DIR, VMS_DIR, VmDir};

pub(super) fn dir() -> PathBuf {
    Path::new(STATE_DIR).join("read-only")
}

impl VmDir {
    fn read_only(&self) -> Self {
        Self(dir().join(VMS_DIR).join(self.name()))
    }

    /// Shows the VM there, with the pool that it has now.
    pub fn publish(&self) -> Result<()> {
        let shown = self.read_only();
        fs::create_dir_all(shown.path()).context("show the VM to readers")?;
        shown.save(IDENTITY, &self.header()?)
    }

    /// Replaces the socket for readers.
    pub fn listen_for_readers(&self) -> Result<UnixListener> {
        let socket = self.read_only().file(SOCKET);
        // A new VM has none to remove. If an old one stays, the next line fails.
        let _ = fs::remove_file(&socket);
        UnixListener::bind(socket).context("listen for readers")
    }

    pub(super) fn unpublish(&self) -> io::Result<()> {
        tolerate(
            ErrorKind::NotFound,
            fs::remove_dir_all(self.read_only().path()),
        )
    }
}
