//! The VM's one network device, which carries a tagged channel for each interface of each pod.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use squeezy_host::error::{Context, Result};
use squeezy_network::{Channel, Namespace, Tag, Trunk};

const TAP: &str = "trunk";

/// The host's end of the trunk. It is in a namespace of its own and has no address, so the guest
/// reaches only its pods' interfaces.
pub struct Network {
    pub(super) trunk: Trunk,
    /// The tags that no channel has. The longest unused comes first, so that no late frame reaches
    /// a tag's next pod.
    free_tags: Mutex<VecDeque<Tag>>,
}

fn open_tap() -> io::Result<OwnedFd> {
    #[repr(C)]
    struct Request([u8; libc::IFNAMSIZ], libc::c_int, [u8; 20]);

    let tap = File::options()
        .read(true)
        .write(true)
        .open("/dev/net/tun")?;
    let flags = libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_VNET_HDR;
    let mut request = Request(Default::default(), flags, Default::default());
    request.0[..TAP.len()].copy_from_slice(TAP.as_bytes());
    // SAFETY: `Request` is as large as the `struct ifreq` that the call reads and writes.
    let result = unsafe { libc::ioctl(tap.as_raw_fd(), libc::TUNSETIFF, &raw mut request) };
    nix::errno::Errno::result(result)?;
    Ok(tap.into())
}

/// Makes the VM's namespace. Also returns the VMM's end of the trunk.
pub fn create() -> Result<(Namespace, OwnedFd)> {
    let namespace = Namespace::new().context("set up the VM's network")?;
    let tap = namespace.run(open_tap);
    Ok((namespace, tap.context("make a tap with /dev/net/tun")?))
}

impl Network {
    pub fn open(namespace: &Path) -> Result<Arc<Self>> {
        let trunk = Namespace::open(namespace).and_then(|opened| Trunk::new(opened, TAP));
        Ok(Arc::new(Self {
            trunk: trunk.context("set up the VM's network")?,
            free_tags: Mutex::new(Tag::all().collect()),
        }))
    }

    /// The channels of an earlier supervisor. Their tags are given out last, if at all, and so are
    /// those that the guest may still have.
    pub fn leftovers(&self, in_guest: &[Tag]) -> Result<Vec<Channel>> {
        let channels = self.trunk.channels().context("list the VM's channels")?;
        let is_left = |tag: &Tag| in_guest.contains(tag) || channels.iter().any(|c| c.tag == *tag);
        self.free_tags()
            .make_contiguous()
            .sort_by_cached_key(is_left);
        Ok(channels)
    }

    pub(super) fn free_tags(&self) -> MutexGuard<'_, VecDeque<Tag>> {
        let tags = self.free_tags.lock();
        tags.unwrap_or_else(PoisonError::into_inner)
    }
}
