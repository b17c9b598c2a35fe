//! The file whose text the kubelet shows as a container's last message, as in `kubectl describe`.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use squeezy_error::{Context, Result, blocking, within};

/// The longest that the exit event waits for the write, in case the file system is frozen.
const TIMEOUT: Duration = Duration::from_secs(5);

/// Adds a line that says why the container was ended. The kubelet keeps the end of a long file.
pub async fn append(path: PathBuf, notice: String) -> Result<()> {
    let written = blocking(move || write(&path, &notice).context("write the termination message"));
    within(TIMEOUT, "the termination message's file system", written).await?
}

fn write(path: &Path, notice: &str) -> io::Result<()> {
    let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
    let file = File::options().append(true).custom_flags(flags).open(path);
    writeln!(file?, "squeezy: {notice}")
}
