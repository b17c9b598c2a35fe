//! The VM's one network device, which carries a tagged channel for each interface of each pod.

use std::collections::VecDeque;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use squeezy_error::{Context, Result};
use squeezy_network::{Channel, Namespace, Tag, Trunk};

use super::tap;

/// The host's end of the trunk. It is in a namespace of its own and has no address, so the guest
/// reaches only its pods' interfaces.
pub struct Network {
    pub(super) trunk: Trunk,
    /// The unused VLAN tags. The longest unused comes first, so that no late frame reaches a tag's
    /// next pod.
    pub(super) free_tags: Mutex<VecDeque<Tag>>,
}

impl Network {
    pub fn open(namespace: &Path) -> Result<Arc<Self>> {
        let trunk = Namespace::open(namespace).and_then(|opened| Trunk::new(opened, tap::NAME));
        Ok(Arc::new(Self {
            trunk: trunk.context("set up the VM's network")?,
            free_tags: Mutex::new(Tag::all().collect()),
        }))
    }

    /// Lists the channels that an earlier supervisor left. Their tags move to the back of the free
    /// list, as do the tags `in_guest`, which the guest may still be using.
    pub fn leftovers(&self, in_guest: &[Tag]) -> Result<Vec<Channel>> {
        let channels = self.trunk.channels().context("list the VM's channels")?;
        let is_left = |tag: &Tag| in_guest.contains(tag) || channels.iter().any(|c| c.tag == *tag);
        let mut free_tags = self.free_tags.lock();
        free_tags.make_contiguous().sort_by_cached_key(is_left);
        Ok(channels)
    }
}
