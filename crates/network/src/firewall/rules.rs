//! A namespace's rules as they go from the host to the guest, and why some cannot.

use std::io;

use serde::{Deserialize, Serialize};

use super::{legacy, nftables};

/// The matches and targets of iptables that go by the packet, its connection and its socket alone,
/// and so mean the same in the guest.
const PORTABLE_EXTENSIONS: &str = "addrtype comment connmark conntrack dscp hl icmp icmp6 iprange \
    length limit mac mark multiport owner pkttype socket state statistic string tcp ttl u32 udp \
    CONNMARK CT DNAT DSCP MARK MASQUERADE NETMAP NOTRACK REDIRECT REJECT SNAT TCPMSS TPROXY";

/// Something in a namespace on the host that cannot be carried into a VM.
#[derive(Clone, Debug)]
pub struct Obstacle {
    pub what: String,
    pub why: &'static str,
}

/// Why a namespace's rules could not be read for the guest.
#[derive(Debug)]
pub enum Unread {
    Obstacle(Obstacle),
    Io(io::Error),
}

impl From<io::Error> for Unread {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

impl Unread {
    pub(super) fn because(what: impl Into<String>, why: &'static str) -> Self {
        let what = what.into();
        Self::Obstacle(Obstacle { what, why })
    }

    pub(super) fn of_host(what: &str, place: &str) -> Self {
        let why = "it would not mean the same in the VM";
        Self::because(format!("{what} in {place}"), why)
    }

    pub(super) fn beside_resolver(place: &str) -> Self {
        let what = format!("a firewall rule beside those for Docker's resolver, in {place}");
        Self::because(what, "the resolver's rules must stay on the host")
    }

    pub(super) fn ambient(place: &str) -> Self {
        let what = format!("Istio's ambient mode, in {place}");
        Self::because(what, "its proxy is outside the VM. Use sidecar mode")
    }
}

pub(super) fn check_extension(name: &str, place: &str) -> Result<(), Unread> {
    match PORTABLE_EXTENSIONS.split_whitespace().any(|it| it == name) {
        true => Ok(()),
        false => Err(Unread::of_host(&format!("the extension {name:?}"), place)),
    }
}

/// The text before the first NUL.
pub(super) fn text(bytes: &[u8]) -> String {
    let text = bytes.split(|byte| *byte == 0).next();
    String::from_utf8_lossy(text.unwrap_or_default()).into()
}

/// All of a namespace's rules, without their counters. It is empty if none has any effect.
#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct Ruleset {
    pub(super) nftables: Vec<nftables::Message>,
    pub(super) legacy: Vec<legacy::Table>,
}

fn differing<'a, T: PartialEq>(new: &'a [T], old: &'a [T]) -> Option<&'a T> {
    let only_in = |one: &'a [T], other: &[T]| one.iter().rfind(|it| !other.contains(it));
    let moved = || new.last().or(old.last()).filter(|_| new != old);
    (only_in(new, old).or_else(|| only_in(old, new))).or_else(moved)
}

impl Ruleset {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Names a place where the rules differ from `old`, if they do.
    pub fn change_since<'a>(&'a self, old: &'a Self) -> Option<&'a str> {
        if self == old {
            return None;
        }
        let nftables = differing(&self.nftables, &old.nftables).map(|it| it.place.as_str());
        nftables.or_else(|| Some(&differing(&self.legacy, &old.legacy)?.place))
    }

    /// Adds the rules to the calling thread's namespace, which must have none. An error names the
    /// place that the kernel has refused.
    pub fn load(&self) -> io::Result<()> {
        nftables::load(&self.nftables)?;
        self.legacy.iter().try_for_each(legacy::Table::load)
    }
}
