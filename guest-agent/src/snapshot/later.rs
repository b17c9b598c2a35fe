//! Closes on another thread what may take long to close, such as the last reference to a mount.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

/// A descriptor that does not hold up the agent's main thread when it is dropped.
pub struct Later(Option<OwnedFd>);

impl Later {
    pub fn new(fd: impl Into<OwnedFd>) -> Self {
        Self(Some(fd.into()))
    }

    /// Closes it on this thread. This blocks.
    pub fn close(mut self) {
        self.0 = None;
    }
}

impl AsFd for Later {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_ref().expect("only drop takes it").as_fd()
    }
}

impl Drop for Later {
    fn drop(&mut self) {
        let fd = self.0.take();
        tokio::task::spawn_blocking(|| drop(fd));
    }
}
