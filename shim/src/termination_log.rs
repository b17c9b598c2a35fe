//! The file whose text the kubelet shows as a container's last message, as in `kubectl describe`.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use squeezy_host::error::{Context, Result};

/// Adds a line that says why the container was ended. The kubelet keeps the end of a long file.
pub fn append(path: &Path, notice: &str) -> Result<()> {
    let mut options = File::options();
    options.append(true);
    options.custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
    let written = (options.open(path)).and_then(|mut file| writeln!(file, "squeezy: {notice}"));
    written.context("write the termination message")
}
