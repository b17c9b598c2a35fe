//! Tells when the host's files change, through one inotify instance for the whole shim.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::OnceLock;
use std::time::Duration;

use rustix::fs::inotify::{self, WatchFlags};
use squeezy_error::{Context, Result};
use squeezy_util::inotify::open_private;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::sync::watch;

/// Events that come within this time of the first are reported with it. The kubelet sets a pod's
/// limits in several steps.
const DEBOUNCE: Duration = Duration::from_millis(10);

struct Instance {
    fd: AsyncFd<OwnedFd>,
    events: watch::Sender<()>,
}

fn open() -> io::Result<AsyncFd<OwnedFd>> {
    // SAFETY: an `OwnedFd` always gives the same descriptor.
    Ok(unsafe { AsyncFd::register_with_interest(open_private()?, Interest::READABLE) }?)
}

impl Instance {
    fn get() -> io::Result<&'static Self> {
        static ONLY: OnceLock<Instance> = OnceLock::new();
        if let Some(instance) = ONLY.get() {
            return Ok(instance);
        }
        let (fd, events) = (open()?, watch::Sender::new(()));
        let instance = ONLY.get_or_init(|| Self { fd, events });
        tokio::spawn(instance.report());
        Ok(instance)
    }

    async fn report(&self) {
        while let Ok(mut ready) = self.fd.readable().await {
            tokio::time::sleep(DEBOUNCE).await;
            ready.clear_ready();
            let mut buffer = [MaybeUninit::uninit(); 512];
            let mut events = inotify::Reader::new(&self.fd, &mut buffer);
            while events.next().is_ok() {}
            self.events.send_replace(());
        }
    }
}

/// Watches a directory's entries for these events, for as long as the directory exists.
pub fn watch(dir: &Path, events: WatchFlags) -> io::Result<()> {
    inotify::add_watch(&Instance::get()?.fd, dir, events | WatchFlags::ONLYDIR)?;
    Ok(())
}

/// A subscription to changes. It hears of every directory that the shim watches, so its owner must
/// look for what has changed.
pub struct Changes(watch::Receiver<()>);

impl Changes {
    pub fn new() -> Result<Self> {
        let instance = Instance::get().context("open an inotify instance")?;
        Ok(Self(instance.events.subscribe()))
    }

    /// Waits for a change since the last call, or for `timeout`.
    pub async fn next(&mut self, timeout: Option<Duration>) {
        let _ = tokio::time::timeout(timeout.unwrap_or(Duration::MAX), self.0.changed()).await;
    }
}
