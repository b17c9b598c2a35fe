//! Answers `/dev/unix-relay`, from our kernel patches. The kernel asks whenever a process names a
//! socket file of the host's to which no socket in the VM is bound.

use std::convert::Infallible;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::sync::Arc;

use futures::FutureExt;
use procfs::process::Process;
use rustix::io::Errno;
use squeezy_error::{Context, Result};
use squeezy_protocol::agent::Dial;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::container::Container;
use super::registry::Registry;
use crate::process::reaper;
use crate::sys::{cgroup, device};

/// A `struct unix_relay_request`.
struct Request {
    id: u64,
    thread: i32,
    kind: u32,
    file: File,
}

fn read(device: &OwnedFd) -> io::Result<Request> {
    let mut words = [[0; 4]; 6];
    rustix::io::read(device, words.as_flattened_mut())?;
    let [low, high, thread, kind, fd, _] = words.map(u32::from_le_bytes);
    Ok(Request {
        id: u64::from(high) << 32 | u64::from(low),
        thread: thread.cast_signed(),
        kind,
        // SAFETY: the kernel has opened this descriptor for the request.
        file: unsafe { File::from_raw_fd(fd.cast_signed()) },
    })
}

/// Writes a `struct unix_relay_reply`. That fails if the caller has been answered or killed.
fn reply(device: &OwnedFd, id: u64, answer: rustix::io::Result<BorrowedFd>) -> io::Result<()> {
    let rest = answer.map_or_else(|errno| [errno.raw_os_error(), -1], |fd| [0, fd.as_raw_fd()]);
    let reply = [&id.to_le_bytes(), rest.map(i32::to_le_bytes).as_flattened()].concat();
    Ok(rustix::io::write(device, &reply).map(drop)?)
}

/// Finds the caller's container, and describes the call for its shim.
async fn describe(registry: &Registry, request: Request) -> Option<(Arc<Container>, Dial)> {
    let caller = Process::new(request.thread).ok()?;
    let container = registry.container(cgroup::container_of(&caller)?).ok()?;
    let dial = container.blocking(move |container| {
        let status = caller.status().context("find the caller")?;
        let (mount, path) = container.bundle.find_socket(&request.file)?;
        Ok(Dial {
            mount,
            path: path.into_os_string().into_vec(),
            kind: request.kind,
            uid: status.euid,
            gid: status.egid,
            groups: status.groups,
            ..Default::default()
        })
    });
    let dial = dial.await.ok()?;
    Some((container, dial))
}

async fn answer(device: Arc<AsyncFd<OwnedFd>>, registry: Arc<Registry>, request: Request) {
    let (id, device) = (request.id, device.get_ref());
    let served = async {
        let found = describe(&registry, request).await;
        let (container, dial) = found.ok_or(Errno::CONNREFUSED)?;
        let first = container.process(0).or(Err(Errno::CONNREFUSED))?;
        let (dials, status) = (container.dials.clone(), first.status.clone());
        // A connection may outlast its container, and must keep nothing of that.
        drop((container, first));
        let exited = || reaper::wait(&status).map(drop);
        let offer = |socket: BorrowedFd| reply(device, id, Ok(socket));
        dials.serve((id, dial), offer, exited).await
    };
    if let Err(error) = served.await {
        let errno = Errno::from_io_error(&error).unwrap_or(Errno::IO);
        let _ = reply(device, id, Err(errno));
    }
}

/// The open device.
pub struct Relay(Arc<AsyncFd<OwnedFd>>);

pub fn open() -> Result<Relay> {
    let device = File::options()
        .read(true)
        .write(true)
        .open("/dev/unix-relay");
    let device = device.and_then(|device| device::watch(device, Interest::READABLE));
    Ok(Relay(device.context("open /dev/unix-relay")?.into()))
}

impl Relay {
    pub async fn serve(self, registry: Arc<Registry>) -> Infallible {
        loop {
            // If a read fails, the kernel gives the caller that error.
            if let Ok(request) = self.0.async_io(Interest::READABLE, read).await {
                tokio::spawn(answer(self.0.clone(), registry.clone(), request));
            }
        }
    }
}
