//! The tap device that is the VMM's end of the trunk.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use squeezy_config::VmPlan;
use squeezy_error::{Context, Result};
use squeezy_network::Namespace;

pub(super) const NAME: &str = "trunk";
/// Each queue takes up to a MiB of the guest's memory for its buffers.
const MOST_QUEUES: usize = 8;

pub struct Tap {
    pub queues: Vec<OwnedFd>,
    /// A vhost-net descriptor for each queue, so that the host's kernel moves the frames. If this
    /// is empty, the VMM moves them.
    pub workers: Vec<OwnedFd>,
}

fn open(device: &str) -> io::Result<OwnedFd> {
    let file = File::options().read(true).write(true).open(device);
    file.map(Into::into)
}

fn open_queue(is_one_of_many: bool) -> io::Result<OwnedFd> {
    #[repr(C)]
    struct Request([u8; libc::IFNAMSIZ], libc::c_int, [u8; 20]);

    let tap = open("/dev/net/tun")?;
    let mut flags = libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_VNET_HDR;
    if is_one_of_many {
        flags |= libc::IFF_MULTI_QUEUE;
    }
    let mut request = Request(Default::default(), flags, Default::default());
    request.0[..NAME.len()].copy_from_slice(NAME.as_bytes());
    // SAFETY: `Request` is as large as the `struct ifreq` that the call reads and writes.
    let result = unsafe { libc::ioctl(tap.as_raw_fd(), libc::TUNSETIFF, &raw mut request) };
    nix::errno::Errno::result(result)?;
    Ok(tap)
}

/// Makes the VM's network namespace, with the tap in it.
pub fn create(plan: &VmPlan, uses_vhost_net: bool) -> Result<(Namespace, Tap)> {
    let wanted = match plan.emulated {
        true => 0,
        false => plan.cpus.min(MOST_QUEUES),
    };
    let open_worker = |_| uses_vhost_net.then(|| open("/dev/vhost-net").ok())?;
    let workers = Vec::from_iter((0..wanted).map_while(open_worker));
    let count = match uses_vhost_net {
        true => workers.len().max(1),
        false => wanted,
    };
    let namespace = Namespace::new().context("set up the VM's network")?;
    let queues = namespace.run(|| (0..count).map(|_| open_queue(count > 1)).collect());
    let queues = queues.context("make a tap with /dev/net/tun")?;
    Ok((namespace, Tap { queues, workers }))
}
