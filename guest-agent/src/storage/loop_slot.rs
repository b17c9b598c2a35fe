//! Gives out loop devices, each to one scratch disk or one privileged container. Everything here blocks.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use linux_raw_sys::loop_device::{LOOP_CLR_FD, LOOP_CTL_ADD, LOOP_CTL_REMOVE};
use nix::errno::Errno;
use parking_lot::Mutex;

nix::ioctl_write_int_bad!(add, LOOP_CTL_ADD);
nix::ioctl_write_int_bad!(remove, LOOP_CTL_REMOVE);
nix::ioctl_none_bad!(detach, LOOP_CLR_FD);

static TAKEN: Mutex<BTreeSet<i32>> = Mutex::new(BTreeSet::new());

/// A loop device that is its owner's alone. Dropping it detaches and removes the device.
pub struct LoopSlot {
    pub number: i32,
}

fn control() -> io::Result<File> {
    File::open("/dev/loop-control")
}

/// Takes the lowest number from `first` on that has no owner.
fn take(first: i32) -> i32 {
    let mut taken = TAKEN.lock();
    (first..).find(|it| taken.insert(*it)).unwrap_or(first)
}

impl LoopSlot {
    pub fn new() -> io::Result<Self> {
        let (control, mut first) = (control()?, 0);
        loop {
            let (number, fd) = (take(first), control.as_raw_fd());
            // An earlier owner's device stays for as long as it is mounted somewhere.
            // SAFETY: the calls take no memory.
            let added = unsafe { (remove(fd, number), add(fd, number)).1 };
            if added.is_ok() {
                return Ok(Self { number });
            }
            TAKEN.lock().remove(&number);
            match added {
                Err(Errno::EEXIST) => first = number + 1,
                failed => drop(failed?),
            }
        }
    }

    pub fn name(&self) -> String {
        format!("loop{}", self.number)
    }

    pub fn open(&self) -> io::Result<File> {
        let path = format!("/dev/{}", self.name());
        File::options().read(true).write(true).open(path)
    }
}

impl Drop for LoopSlot {
    fn drop(&mut self) {
        // A device that is still mounted lets go of its file at its last unmount.
        // SAFETY: the calls take no memory.
        let _ = (self.open()).map(|device| unsafe { detach(device.as_raw_fd()) });
        // SAFETY: as above.
        let _ = control().map(|control| unsafe { remove(control.as_raw_fd(), self.number) });
        TAKEN.lock().remove(&self.number);
    }
}
