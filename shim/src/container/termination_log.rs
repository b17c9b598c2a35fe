//! The file whose text the kubelet shows as a container's last message, as in `kubectl describe`.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use squeezy_error::{Context, Result, blocking, within};

/// The longest that the exit event waits for the write, in case the file system is frozen.
const TIMEOUT: Duration = Duration::from_secs(5);

/// Adds a line that says why the container was ended. The kubelet keeps the end of a long file.
pub async fn append(path: PathBuf, notice: String) -> Result<()> {
    let written = blocking(move || write(&path, &notice));
    within(TIMEOUT, "the termination message's file system", written).await?
}

fn write(path: &Path, notice: &str) -> Result<()> {
    let mut options = File::options();
    options.append(true);
    options.custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
    let written = (options.open(path)).and_then(|mut file| writeln!(file, "squeezy: {notice}"));
    written.context("write the termination message")
}
