//! The host's end of a channel: redirects frames between a pod's interface and the guest.

use std::io;

use netlink_packet_route::link::{LinkAttribute, LinkFlags};
use squeezy_error::Context;

use crate::bpf::Redirect;
use crate::netlink::link;
use crate::{Channel, Interface, Namespace, Netlink, Tag, Trunk};

/// The prefix of our links' names in a pod's namespace. nerdctl and cAdvisor leave names that start
/// with `lo` out of a pod's traffic, which they would otherwise count twice.
const PREFIX: &str = "lo-vm";

impl Interface {
    pub fn is_a_splice(&self) -> bool {
        self.name.starts_with(PREFIX)
    }
}

/// A pair of tc redirects that joins a pod's interface to a channel. The interface keeps its
/// addresses, because CRI reads them there. Dropping the splice restores the interface.
pub struct Splice {
    netlink: Netlink,
    index: u32,
    /// Whether the interface took all multicast before it was joined.
    took_all_multicast: bool,
    _channel: Channel,
}

impl Splice {
    /// Fails with `AlreadyExists` if another pod has the interface. With `has_resolver`, the host's
    /// side can still query DNS servers through the interface.
    pub fn new(
        trunk: &Trunk,
        tag: Tag,
        pod: &Namespace,
        to: &Interface,
        has_resolver: bool,
    ) -> io::Result<Self> {
        let name = format!("{PREFIX}{}", to.index);
        let mut end = link(0);
        end.attributes.push(LinkAttribute::IfName(name.clone()));
        let splice = Self {
            _channel: trunk.add(tag, to.mtu, pod, end)?,
            netlink: pod.netlink()?,
            index: to.index,
            took_all_multicast: to.takes_all_multicast,
        };
        let end = splice.netlink.index_of(&name)?;
        pod.disable_ipv6(&name)?;
        // A link with no MAC address accepts only frames whose addresses are zero.
        let fallback = to.fallback_mac();
        let outward = Redirect {
            address: fallback.map(|_| [0; 6]),
            keeps_answers: false,
        };
        let inward = Redirect {
            address: fallback,
            keeps_answers: has_resolver,
        };
        splice.netlink.attach_ingress(end, &outward.to(to.index)?)?;
        splice.netlink.attach_ingress(to.index, &inward.to(end)?)?;
        // The host does not know the guest's groups, and a macvlan would drop their frames.
        let opened = splice.netlink.set_flag(to.index, LinkFlags::Allmulti, true);
        opened.io_context("let multicast in")?;
        splice.netlink.set_up(end)?;
        Ok(splice)
    }

    /// Takes over an existing splice between `channel` and the interface with this index. `netlink`
    /// is in the pod's namespace.
    pub fn adopt(_channel: Channel, netlink: Netlink, index: u32) -> Self {
        Self {
            netlink,
            index,
            took_all_multicast: false,
            _channel,
        }
    }
}

impl Drop for Splice {
    fn drop(&mut self) {
        // CNI may have deleted the interface already.
        let _ = self.netlink.detach_ingress(self.index);
        let _ = (self.netlink).set_flag(self.index, LinkFlags::Allmulti, self.took_all_multicast);
    }
}
