//! A network namespace, held open.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use nix::sched::{CloneFlags, setns, unshare};
use squeezy_error::Context;
use squeezy_util::tolerate;

use crate::Netlink;
use crate::netlink::LOOPBACK;

pub struct Namespace(File);

/// A guard that takes the thread back to this namespace.
struct Return(Namespace);

impl Drop for Return {
    fn drop(&mut self) {
        // The thread would go on to do other work in a pod's namespace.
        if setns(&self.0, CloneFlags::CLONE_NEWNET).is_err() {
            std::process::abort();
        }
    }
}

impl Namespace {
    pub fn new() -> io::Result<Self> {
        let home = Self::current()?;
        unshare(CloneFlags::CLONE_NEWNET).io_context("make a network namespace")?;
        let _return = Return(home);
        Self::current()
    }

    pub fn current() -> io::Result<Self> {
        Self::open(Path::new("/proc/thread-self/ns/net"))
    }

    pub fn open(path: &Path) -> io::Result<Self> {
        let mut options = File::options();
        let file = options.read(true).custom_flags(libc::O_NONBLOCK).open(path);
        file.map(Self).io_context(format_args!("open {path:?}"))
    }

    /// The namespace's inode number, which is unique while the namespace exists.
    pub fn inode(&self) -> io::Result<u64> {
        Ok(self.0.metadata()?.ino())
    }

    pub fn is_current(&self) -> io::Result<bool> {
        Ok(self.inode()? == Self::current()?.inode()?)
    }

    /// Runs `work` in the namespace. A socket that `work` opens stays in that namespace.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> io::Result<T> + Send) -> io::Result<T> {
        let home = Self::current()?;
        setns(&self.0, CloneFlags::CLONE_NEWNET).io_context("enter the network namespace")?;
        let _return = Return(home);
        work()
    }

    pub fn netlink(&self) -> io::Result<Netlink> {
        self.run(Netlink::open)
    }

    pub fn bring_loopback_up(&self) -> io::Result<()> {
        self.netlink()?.set_up(LOOPBACK)
    }

    /// Disables IPv6 on a link, or on `all`, so that the kernel sends no frames of its own there.
    pub(crate) fn disable_ipv6(&self, link: &str) -> io::Result<()> {
        let path = format!("/proc/sys/net/ipv6/conf/{link}/disable_ipv6");
        let written = self.run(|| std::fs::write(&path, "1").io_context(&path));
        tolerate(io::ErrorKind::NotFound, written)
    }
}

impl AsFd for Namespace {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
