//! Reads the firewall rules of a pod's namespace on the host, and loads them in the guest.
//!
//! A [`crate::Splice`] takes each frame before netfilter or IPsec sees it, so nothing in the host's
//! namespace applies to the pod's traffic.

mod changes;
mod legacy;
mod lister;
mod nftables;
mod rules;

use std::io;
use std::os::fd::{AsRawFd, RawFd};

use libc::NFNLGRP_NFTABLES;
use netlink_sys::protocols::{NETLINK_NETFILTER, NETLINK_XFRM};
use squeezy_error::Context;

use self::changes::Changes;
use self::lister::Lister;
use self::nftables::Nftables;
pub use self::rules::{Obstacle, Ruleset, Unread};
use crate::{CatchAll, Events, Namespace, RESOLVER};

/// From linux/xfrm.h.
const GET_IPSEC_POLICY: u16 = 0x15;
const IPSEC_POLICY_GROUP: u32 = 4;
/// A listener's state in `/proc/net/tcp`.
const LISTENING: &str = "0A";

/// A network namespace's firewall. It keeps the namespace alive. Its descriptor is readable when
/// [`Self::read`] is due.
pub struct Firewall {
    namespace: Namespace,
    nftables: Option<Nftables>,
    ipsec: Option<Lister>,
    changes: Changes,
    /// The rules of nftables, unless those or IPsec have changed since they were read.
    known: Option<Vec<nftables::Message>>,
}

impl Firewall {
    pub fn of(namespace: Namespace) -> io::Result<Self> {
        let (nftables, ipsec, events) = namespace.run(|| {
            let ipsec = Lister::open(NETLINK_XFRM, GET_IPSEC_POLICY).io_context("reach IPsec")?;
            let nftables = Nftables::open().io_context("reach nftables")?;
            let groups = [
                (ipsec.as_ref()).map(|_| (NETLINK_XFRM, IPSEC_POLICY_GROUP)),
                (nftables.as_ref()).map(|_| (NETLINK_NETFILTER, NFNLGRP_NFTABLES.cast_unsigned())),
            ];
            let events = (groups.into_iter().flatten())
                .map(|(family, group)| Events::open(family, &[group]));
            Ok((nftables, ipsec, events.collect::<io::Result<_>>()?))
        })?;
        Ok(Self {
            namespace,
            nftables,
            ipsec,
            changes: Changes::new(events)?,
            known: None,
        })
    }

    /// Reads the rules for the guest. Empty tables do not count, and nor do the rules for Docker's
    /// resolver, whose traffic stays on the host's side.
    pub fn read(&mut self) -> Result<Ruleset, Unread> {
        let has_changed = self.changes.drain();
        let nftables = match self.known.take() {
            Some(known) if !has_changed => known,
            _ => self.read_by_netlink()?,
        };
        Ok(Ruleset {
            nftables: self.known.insert(nftables).clone(),
            legacy: self.namespace.run(|| Ok(legacy::read()))??,
        })
    }

    fn read_by_netlink(&self) -> Result<Vec<nftables::Message>, Unread> {
        let policies = (self.ipsec.as_ref()).map(|it| it.list(GET_IPSEC_POLICY, &Lister::ALL));
        let policies = policies.transpose().io_context("read IPsec")?;
        if policies.is_some_and(|all| !all.is_empty()) {
            let why = "the VM's traffic would bypass it";
            return Err(Unread::because("an IPsec policy", why));
        }
        (self.nftables.as_ref()).map_or(Ok(Vec::new()), Nftables::read)
    }

    /// Refuses a namespace in which another process of the host listens. Rules that lead to that
    /// listener would lead nowhere in the guest.
    pub fn require_no_proxy(&self) -> Result<(), Unread> {
        let read = |name| std::fs::read_to_string(format!("/proc/thread-self/net/{name}"));
        // A host may have no IPv6.
        let read = || Ok(read("tcp")? + &read("tcp6").unwrap_or_default());
        let own = [CatchAll::ADDRESS, *RESOLVER.ip()];
        let own = own.map(|ip| format!("{:08X}", u32::from_ne_bytes(ip.octets())));
        for line in self.namespace.run(read)?.lines() {
            if let [_, local, _, LISTENING, ..] = Vec::from_iter(line.split_whitespace())[..]
                && let Some((ip, port)) = local.split_once(':')
                && !own.iter().any(|own| own == ip)
            {
                let port = u16::from_str_radix(port, 16).unwrap_or_default();
                let what = format!("firewall rules beside a proxy on port {port}");
                return Err(Unread::because(what, "the proxy is outside the VM"));
            }
        }
        Ok(())
    }
}

impl AsRawFd for Firewall {
    fn as_raw_fd(&self) -> RawFd {
        self.changes.as_raw_fd()
    }
}
