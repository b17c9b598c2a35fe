//! A container's pid on the host: a thread of the shim that only waits.
//!
//! containerd takes a task's pid for the host's, so the guest's would name a stranger. And CRI
//! says whose namespaces to join by `/proc/PID/ns`, so each container needs its own.

use std::io;
use std::sync::mpsc;

pub struct StandIn {
    pub pid: u32,
    _alive: mpsc::Sender<()>,
}

impl StandIn {
    pub fn new() -> io::Result<Self> {
        let (_alive, dropped) = mpsc::channel();
        let (tell, pid) = mpsc::channel();
        let thread = std::thread::Builder::new().name("container".into());
        thread.stack_size(64 << 10).spawn(move || {
            let _ = tell.send(nix::unistd::gettid().as_raw().unsigned_abs());
            let _ = dropped.recv();
        })?;
        let pid = pid.recv().map_err(io::Error::other)?;
        Ok(Self { pid, _alive })
    }
}
