//! Finds firewall rules and IPsec policies in a pod's namespace on the host.
//!
//! A [`crate::Splice`] takes each frame before netfilter or IPsec sees it, so neither would apply.

mod changes;
mod legacy;
mod lister;
mod nftables;

use std::io;
use std::os::fd::{AsRawFd, RawFd};

use libc::NFNLGRP_NFTABLES;
use netlink_sys::protocols::{NETLINK_NETFILTER, NETLINK_XFRM};
use squeezy_error::Context;

use self::changes::Changes;
use self::lister::Lister;
use self::nftables::Nftables;
use crate::{Events, Namespace};

/// From linux/xfrm.h.
const GET_IPSEC_POLICY: u16 = 0x15;
const IPSEC_POLICY_GROUP: u32 = 4;

/// A network namespace's firewall. It keeps the namespace alive. Its descriptor is readable when
/// [`Self::find_rule`] is due.
pub struct Firewall {
    namespace: Namespace,
    nftables: Option<Nftables>,
    ipsec: Option<Lister>,
    changes: Changes,
    /// Whether nftables and IPsec have not been read since they last changed.
    is_stale: bool,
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
            is_stale: true,
        })
    }

    /// Describes the first rule or drop policy that is found. Empty tables do not count, and nor do
    /// the rules for Docker's resolver, whose traffic stays on the host's side.
    pub fn find_rule(&mut self) -> io::Result<Option<String>> {
        self.is_stale |= self.changes.drain();
        if self.is_stale
            && let Some(rule) = self.find_by_netlink()?
        {
            return Ok(Some(rule));
        }
        self.is_stale = false;
        self.namespace
            .run(legacy::find_rule)
            .io_context("read iptables")
    }

    fn find_by_netlink(&self) -> io::Result<Option<String>> {
        if let Some(nftables) = &self.nftables
            && let Some(rule) = nftables.find_rule().io_context("read nftables")?
        {
            return Ok(Some(rule));
        }
        let policies = (self.ipsec.as_ref()).map(|ipsec| ipsec.list(GET_IPSEC_POLICY));
        let policies = policies.transpose().io_context("read IPsec")?;
        Ok(policies
            .filter(|all| !all.is_empty())
            .map(|_| "an IPsec policy".into()))
    }
}

impl AsRawFd for Firewall {
    fn as_raw_fd(&self) -> RawFd {
        self.changes.as_raw_fd()
    }
}
