//! The link between host and guest, and the channels on it. Both ends are alike.

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;

use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::link::{
    InfoData, InfoKind, InfoVeth, LinkAttribute, LinkInfo, LinkMessage,
};
use serde::{Deserialize, Serialize};
use squeezy_error::Context;

use crate::netlink::link;
use crate::{Namespace, bpf};

/// A VLAN id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Tag(u16);

impl Tag {
    pub fn all() -> impl Iterator<Item = Self> {
        (1..4095).map(Self)
    }

    fn index(self) -> u32 {
        bpf::FIRST_CHANNEL_INDEX + u32::from(self.0)
    }
}

/// One end of the VM's only network device, with the program that tags its channels' frames.
pub struct Trunk {
    namespace: Arc<Namespace>,
    tagger: OwnedFd,
}

/// A veth pair that carries one interface's frames to the trunk. Dropping it removes both ends.
pub struct Channel {
    namespace: Arc<Namespace>,
    pub tag: Tag,
}

impl Trunk {
    /// Makes the link with this name a trunk. Its namespace must serve nothing else.
    pub fn new(namespace: Namespace, name: &str) -> io::Result<Self> {
        namespace.disable_ipv6("all")?;
        let netlink = namespace.netlink()?;
        let index = netlink.index_of(name)?;
        netlink.attach_ingress(index, &bpf::untag()?)?;
        netlink.set_up(index)?;
        Ok(Self {
            namespace: Arc::new(namespace),
            tagger: bpf::tag(index)?,
        })
    }

    /// The channels that an earlier owner of the namespace has left.
    pub fn channels(&self) -> io::Result<Vec<Channel>> {
        let links = self.namespace.netlink()?.dump(Message::GetLink(link(0)))?;
        let channels = links.into_iter().filter_map(|message| {
            let Message::NewLink(link) = message else {
                return None;
            };
            let tag = link.header.index.checked_sub(bpf::FIRST_CHANNEL_INDEX)?;
            let (namespace, tag) = (self.namespace.clone(), Tag(tag.try_into().ok()?));
            Some(Channel { namespace, tag })
        });
        Ok(channels.collect())
    }

    /// Makes a channel that ends in `pod` as the link `end`, which is left down.
    pub(crate) fn add(
        &self,
        tag: Tag,
        mtu: u32,
        pod: &Namespace,
        mut end: LinkMessage,
    ) -> io::Result<Channel> {
        let netns = LinkAttribute::NetNsFd(pod.as_fd().as_raw_fd());
        end.attributes.extend([netns, LinkAttribute::Mtu(mtu)]);
        let mut ours = link(tag.index());
        ours.attributes = vec![
            LinkAttribute::IfName(format!("ch{}", tag.0)),
            LinkAttribute::Mtu(mtu),
            LinkAttribute::LinkInfo(vec![
                LinkInfo::Kind(InfoKind::Veth),
                LinkInfo::Data(InfoData::Veth(InfoVeth::Peer(end))),
            ]),
        ];
        let netlink = self.namespace.netlink()?;
        let created = netlink.create(Message::NewLink(ours));
        created.io_context("make a veth pair")?;
        let namespace = self.namespace.clone();
        let channel = Channel { namespace, tag };
        netlink.attach_ingress(tag.index(), &self.tagger)?;
        netlink.set_up(tag.index())?;
        Ok(channel)
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        // The veth pair is already gone if the pod deleted its end.
        let request = Message::DelLink(link(self.tag.index()));
        let _ = self.namespace.netlink().and_then(|n| n.request(request));
    }
}
