//! `read-only`: the subdirectory that a metrics server gets in place of the whole state directory.
//!
//! It has the same layout, but holds only the counters, each VM's header, and for each VM a socket
//! on which the supervisor answers queries and refuses changes.

use std::fs;
use std::io::{self, ErrorKind::NotFound};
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

    /// Writes the VM's current header to the read-only directory.
    pub fn publish(&self) -> Result<()> {
        let shown = self.read_only();
        fs::create_dir_all(shown.path()).context("show the VM to readers")?;
        shown.save(IDENTITY, &self.header()?)
    }

    /// Binds the VM's read-only socket, in place of any earlier socket.
    pub fn listen_for_readers(&self) -> Result<UnixListener> {
        let socket = self.read_only().file(SOCKET);
        // A new VM has no socket to remove. If a stale socket stays, the bind fails.
        let _ = fs::remove_file(&socket);
        UnixListener::bind(socket).context("listen for readers")
    }

    pub(super) fn unpublish(&self) -> io::Result<()> {
        tolerate(NotFound, fs::remove_dir_all(self.read_only().path()))
    }
}
