//! The port as a virtio-serial device.
//!
//! Closing the port drops whatever the last supervisor left in it. The next supervisor waits to see
//! the port closed before it connects.

use std::fs;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use squeezy_protocol::guest::PORT_NAME;

const PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

/// Finds the port's device. The device and its name appear some time after the driver probes.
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

/// Waits until the host's end is connected.
pub async fn connected() -> OwnedFd {
    let start = Instant::now();
    loop {
        if let Some(port) = open_if_connected() {
            return port.into();
        }
        tokio::time::sleep((start.elapsed() / 10).clamp(PAUSE, LONGEST_PAUSE)).await;
    }
}
