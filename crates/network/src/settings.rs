//! What CNI set up in a pod's namespace on the host, to be set up again in the guest.
//!
//! Each interface keeps its index. So addresses, routes, rules and neighbours can be sent to the
//! guest as netlink messages, without translation.

use std::{fs, io};

use netlink_packet_core::{NLM_F_ACK, NLM_F_APPEND, NLM_F_CREATE, Nla};
use netlink_packet_route::address::{AddressAttribute, AddressFlags, AddressMessage};
use netlink_packet_route::link::{LinkAttribute, LinkFlags, LinkLayerType, LinkMessage};
use netlink_packet_route::neighbour::{NeighbourAttribute, NeighbourState};
use netlink_packet_route::route::{RouteAttribute, RouteFlags, RouteMessage};
use netlink_packet_route::rule::RuleAttribute;
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use serde::{Deserialize, Serialize};
use squeezy_error::Context;
use squeezy_util::tolerate;

use crate::netlink::{LOOPBACK, encode, link};
use crate::{Channel, Namespace, Tag, Trunk, resolver};

/// The priorities of the rules that every namespace starts with.
const DEFAULT_RULES: [u32; 3] = [0, 32766, 32767];
const RTA_NH_ID: u16 = 30;
/// The sysctls, with their values, by which a CNI plugin turns off a link's automatic IPv6.
const IPV6_OFF_SYSCTLS: [(&str, &str); 4] = [
    ("accept_ra", "0"),
    ("autoconf", "0"),
    ("addr_gen_mode", "1"),
    ("disable_ipv6", "1"),
];
/// A locally administered MAC address, for a link that has none.
const FALLBACK_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];

#[derive(Debug, Serialize, Deserialize)]
pub struct Interface {
    pub name: String,
    pub index: u32,
    pub(crate) mtu: u32,
    mac: Vec<u8>,
    /// False on a link that goes by IP addresses alone, such as netkit in L3 mode.
    uses_arp: bool,
    /// Whether the link receives all multicast, and not only groups that the host has joined.
    #[serde(skip)]
    pub(crate) takes_all_multicast: bool,
    /// The `IPV6_OFF_SYSCTLS` that are set on the link, by their paths.
    sysctls: Vec<(String, String)>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Settings {
    pub interfaces: Vec<Interface>,
    /// Whether Docker's resolver listens in the namespace.
    pub has_resolver: bool,
    /// The netlink requests to replay in order, each with a description for errors.
    requests: Vec<(String, Vec<u8>)>,
    /// How many of `requests`, at the end, are for routes through a gateway.
    #[serde(skip)]
    gateways: usize,
}

/// What a client changes when it adds or removes a network: the interfaces and the gateways.
#[derive(Default, PartialEq)]
pub struct Topology {
    pub interfaces: Vec<u32>,
    gateways: Vec<Vec<u8>>,
}

impl Interface {
    /// Skips a link that is down, such as the tunnels that some kernels put in every namespace.
    fn of(link: LinkMessage) -> io::Result<Option<Self>> {
        let (header, index) = (&link.header, link.header.index);
        if index == LOOPBACK || !header.flags.contains(LinkFlags::Up) {
            return Ok(None);
        }
        let (mut name, mut mtu, mut mac) = Default::default();
        for attribute in link.attributes {
            match attribute {
                LinkAttribute::IfName(value) => name = value,
                LinkAttribute::Mtu(value) => mtu = value,
                LinkAttribute::Address(value) => mac = value,
                LinkAttribute::Controller(_) => return Ok(None),
                _ => {}
            }
        }
        if header.link_layer_type != LinkLayerType::Ether {
            let cause = format!("{name:?} is not an Ethernet interface, and only those reach a VM");
            return Err(io::Error::new(io::ErrorKind::Unsupported, cause));
        }
        Ok(Some(Self {
            name,
            index,
            mtu,
            mac,
            uses_arp: !header.flags.contains(LinkFlags::Noarp),
            takes_all_multicast: header.flags.contains(LinkFlags::Allmulti),
            sysctls: Vec::new(),
        }))
    }

    /// The thread must be in the link's namespace. A missing file means that the link has no IPv6.
    fn read_sysctls(&mut self) {
        for (key, value) in IPV6_OFF_SYSCTLS {
            let path = format!("/proc/sys/net/ipv6/conf/{}/{key}", self.name);
            if fs::read_to_string(&path).map_or(true, |now| now.trim() == value) {
                self.sysctls.push((path, value.into()));
            }
        }
    }

    /// The thread must be in the link's namespace. The files are missing below IPv6's minimum MTU.
    fn write_sysctls(&self) -> io::Result<()> {
        self.sysctls.iter().try_for_each(|(path, value)| {
            tolerate(io::ErrorKind::NotFound, fs::write(path, value)).io_context(path)
        })
    }

    /// The MAC address of the guest's end if this link has none, since a veth needs one.
    pub(crate) fn fallback_mac(&self) -> Option<[u8; 6]> {
        (self.mac == [0; 6]).then_some(FALLBACK_MAC)
    }
}

/// Turns off duplicate detection, which the host has done, and prefix routes, which are copied.
fn address(mut address: AddressMessage) -> Message {
    let attributes = &mut address.attributes;
    attributes.retain(|a| !matches!(a, AddressAttribute::Flags(_)));
    let mut flags = AddressFlags::Noprefixroute;
    let is_ipv6 = address.header.family == AddressFamily::Inet6;
    flags.set(AddressFlags::Nodad, is_ipv6);
    attributes.push(AddressAttribute::Flags(flags));
    Message::NewAddress(address)
}

fn route(mut route: RouteMessage) -> Message {
    route.header.flags &= RouteFlags::Onlink;
    // A route through a nexthop object also names its gateway and link.
    let is_state =
        |a: &RouteAttribute| matches!(a, RouteAttribute::CacheInfo(_)) || a.kind() == RTA_NH_ID;
    route.attributes.retain(|attribute| !is_state(attribute));
    Message::NewRoute(route)
}

fn is_ip(family: AddressFamily) -> bool {
    matches!(family, AddressFamily::Inet | AddressFamily::Inet6)
}

/// The request that recreates a dumped object, unless the kernel creates the object by itself.
fn recreate(message: Message) -> Option<(&'static str, Message)> {
    match message {
        Message::NewAddress(m) if is_ip(m.header.family) => Some(("an address", address(m))),
        Message::NewRoute(m)
            if is_ip(m.header.address_family)
                && m.header.table != libc::RT_TABLE_LOCAL
                && !m.header.flags.contains(RouteFlags::Cloned) =>
        {
            Some(("a route", route(m)))
        }
        Message::NewRule(m) if is_ip(m.header.family) => {
            let is_added =
                |a: &_| matches!(a, RuleAttribute::Priority(p) if !DEFAULT_RULES.contains(p));
            let is_added = m.attributes.iter().any(is_added);
            is_added.then_some(("a rule", Message::NewRule(m)))
        }
        Message::NewNeighbour(mut m) if m.header.state == NeighbourState::Permanent => {
            use NeighbourAttribute::{Destination, LinkLayerAddress};
            (m.attributes).retain(|a| matches!(a, Destination(_) | LinkLayerAddress(_)));
            Some(("a neighbour", Message::NewNeighbour(m)))
        }
        _ => None,
    }
}

fn has_gateway(message: &Message) -> bool {
    use RouteAttribute::{Gateway, MultiPath, Via};
    let is_gateway = |a: &_| matches!(a, Gateway(_) | Via(_) | MultiPath(_));
    matches!(message, Message::NewRoute(route) if route.attributes.iter().any(is_gateway))
}

impl Settings {
    pub fn read(namespace: &Namespace) -> io::Result<Self> {
        let netlink = namespace.netlink()?;
        let mut interfaces = Vec::new();
        for message in netlink.dump(Message::GetLink(link(0)))? {
            if let Message::NewLink(link) = message {
                interfaces.extend(Interface::of(link)?);
            }
        }

        namespace.run(|| {
            interfaces.iter_mut().for_each(Interface::read_sysctls);
            Ok(())
        })?;

        let mut requests = Vec::new();
        for dump in [
            Message::GetAddress(Default::default()),
            Message::GetNeighbour(Default::default()),
            Message::GetRule(Default::default()),
            Message::GetRoute(Default::default()),
        ] {
            requests.extend(netlink.dump(dump)?.into_iter().filter_map(recreate));
        }
        // A gateway must be reachable before a route can use it.
        requests.sort_by_key(|(_, request)| has_gateway(request));
        let gateways = requests.iter().filter(|(_, r)| has_gateway(r)).count();
        let flags = NLM_F_ACK | NLM_F_CREATE | NLM_F_APPEND;
        let requests = requests.into_iter();
        let requests = requests.map(|(what, request)| (what.into(), encode(request, flags)));
        Ok(Self {
            interfaces,
            has_resolver: resolver::is_in(namespace)?,
            requests: requests.collect(),
            gateways,
        })
    }

    pub fn topology(&self) -> Topology {
        let own = self.interfaces.iter().filter(|link| !link.is_a_splice());
        let gateways = self.requests.iter().rev().take(self.gateways);
        Topology {
            interfaces: own.map(|link| link.index).collect(),
            gateways: gateways.map(|(_, request)| request.clone()).collect(),
        }
    }

    /// Creates each interface in `pod`, as the end of its tag's channel. The loopback must be up.
    pub fn apply(&self, trunk: &Trunk, tags: &[Tag], pod: &Namespace) -> io::Result<Vec<Channel>> {
        let netlink = pod.netlink()?;
        let mut channels = Vec::new();
        for (interface, tag) in self.interfaces.iter().zip(tags) {
            let mut end = link(interface.index);
            end.header.change_mask = LinkFlags::Noarp;
            end.header.flags.set(LinkFlags::Noarp, !interface.uses_arp);
            let fallback = interface.fallback_mac();
            end.attributes = vec![
                LinkAttribute::IfName(interface.name.clone()),
                LinkAttribute::Address(fallback.map_or(interface.mac.clone(), Vec::from)),
            ];
            channels.push(trunk.add(*tag, interface.mtu, pod, end)?);
            if !interface.sysctls.is_empty() {
                pod.run(|| interface.write_sysctls())?;
            }
            netlink.set_up(interface.index)?;
        }
        for (what, request) in &self.requests {
            // Bringing a link up has made its loopback or link-local address.
            let made = netlink.exchange(request).map(drop);
            tolerate(io::ErrorKind::AlreadyExists, made).io_context(format_args!("copy {what}"))?;
        }
        Ok(channels)
    }
}
