//! The virtio port to the host, whose other end is one supervisor after another.
//!
//! Closing the port drops whatever the last one left in it. The next waits to see it closed
//! before it connects, and then for our greeting before it sends.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use squeezy_protocol::guest::{GREETING, PORT_NAME};
use tokio::io::AsyncWriteExt;

use crate::device::Device;

/// How long the agent waits for a supervisor before it ends the VM. A shim replaces one at once.
const ABANDONED: Duration = Duration::from_secs(300);
const PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

/// Finds the port's device. The driver learns of it, and of its name, some time after it probes.
fn find() -> Option<PathBuf> {
    let mut ports = fs::read_dir("/sys/class/virtio-ports").ok()?.flatten();
    let is_ours = |port: &fs::DirEntry| {
        fs::read_to_string(port.path().join("name")).is_ok_and(|name| name.trim() == PORT_NAME)
    };
    Some(Path::new("/dev").join(ports.find(is_ours)?.file_name()))
}

fn open_if_connected() -> Option<fs::File> {
    let mut options = fs::File::options();
    let port = options.read(true).write(true).open(find()?).ok()?;
    let mut fds = [PollFd::new(&port, PollFlags::IN)];
    poll(&mut fds, Some(&Timespec::default())).ok()?;
    let hung_up = fds[0].revents().contains(PollFlags::HUP);
    (!hung_up).then_some(port)
}

/// Waits for the next supervisor.
pub async fn connect() -> io::Result<Device> {
    let start = Instant::now();
    while start.elapsed() < ABANDONED {
        if let Some(port) = open_if_connected() {
            let mut port = Device::new(port.into())?;
            if port.write_all(GREETING).await.is_ok() {
                return Ok(port);
            }
        }
        tokio::time::sleep((start.elapsed() / 10).clamp(PAUSE, LONGEST_PAUSE)).await;
    }
    Err(io::Error::other(format!("none came in {ABANDONED:?}")))
}
