//! The agent's end of a container's pipe or terminal.
//!
//! The kernel takes a pipe's lock even with `O_NONBLOCK`, and a container holds that lock for as
//! long as a `splice` waits. So the agent's main thread only waits for readiness. Every read, write
//! and close is made on one of the pod's threads.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use rustix::io::Errno;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::sys::device;
use crate::sys::threads::Threads;

pub struct Pipe {
    /// This is `None` only during `drop`.
    fd: Option<Arc<AsyncFd<OwnedFd>>>,
    threads: Threads,
}

/// Why a read has stopped.
#[derive(Clone, Copy, PartialEq)]
pub enum Stop {
    BufferFull,
    Drained,
    /// No writer is left.
    Ended,
}

/// Reads until `EAGAIN`. A terminal returns one buffer at a time, so a short read may leave more.
fn fill(fd: &AsyncFd<OwnedFd>, buffer: &mut Vec<u8>) -> Stop {
    while buffer.len() < buffer.capacity() {
        match rustix::io::read(fd, rustix::buffer::spare_capacity(buffer)) {
            Ok(1..) | Err(Errno::INTR) => {}
            Err(Errno::AGAIN) => return Stop::Drained,
            Ok(0) | Err(_) => return Stop::Ended,
        }
    }
    Stop::BufferFull
}

impl Pipe {
    pub fn new(fd: impl Into<OwnedFd>, threads: &Threads) -> io::Result<Self> {
        let fd = fd.into();
        rustix::io::ioctl_fionbio(&fd, true)?;
        let fd = device::watch(fd, Interest::READABLE | Interest::WRITABLE)?;
        Ok(Self {
            fd: Some(Arc::new(fd)),
            threads: threads.clone(),
        })
    }

    fn fd(&self) -> io::Result<&Arc<AsyncFd<OwnedFd>>> {
        self.fd.as_ref().ok_or(io::ErrorKind::BrokenPipe.into())
    }

    async fn call<T: Send + 'static>(
        &self,
        call: impl FnOnce(&AsyncFd<OwnedFd>) -> T + Send + 'static,
    ) -> io::Result<T> {
        let fd = self.fd()?.clone();
        self.threads.run_without_timeout(move || call(&fd)).await
    }

    /// Waits until there may be something to read. It can be cancelled.
    pub async fn readable(&self) -> io::Result<()> {
        self.fd()?.readable().await.map(drop)
    }

    /// Fills the spare capacity of `buffer` with what is there now.
    pub async fn read(&self, mut buffer: Vec<u8>) -> io::Result<(Vec<u8>, Stop)> {
        let ready = futures::FutureExt::now_or_never(self.fd()?.readable());
        let read = self.call(move |fd| (fill(fd, &mut buffer), buffer));
        let (stop, buffer) = read.await?;
        if let (Stop::Drained, Some(Ok(mut ready))) = (stop, ready) {
            ready.clear_ready();
        }
        Ok((buffer, stop))
    }

    pub async fn unread(&self) -> io::Result<u64> {
        Ok(self.call(|fd| rustix::io::ioctl_fionread(fd)).await??)
    }

    pub async fn write_all(&self, bytes: &[u8]) -> io::Result<()> {
        let (bytes, mut done) = (Arc::<[u8]>::from(bytes), 0);
        while done < bytes.len() {
            let mut ready = self.fd()?.writable().await?;
            // A terminal that has hung up stays ready, and may still refuse to take more.
            if ready.ready().is_write_closed() {
                return Err(io::ErrorKind::BrokenPipe.into());
            }
            let bytes = bytes.clone();
            let written = self.call(move |fd| rustix::io::write(fd, &bytes[done..]));
            match written.await? {
                Err(Errno::AGAIN) => ready.clear_ready(),
                written => done += written?,
            }
        }
        Ok(())
    }
}

impl Drop for Pipe {
    fn drop(&mut self) {
        let (fd, threads) = (self.fd.take(), self.threads.clone());
        tokio::spawn(async move { threads.run_without_timeout(|| drop(fd)).await });
    }
}
