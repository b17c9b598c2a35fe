//! Finds firewall rules and IPsec policies in a pod's namespace on the host.
//!
//! A [`crate::Splice`] takes each frame before netfilter or IPsec sees it, so neither would apply.

mod legacy;
mod lister;
mod nftables;

use std::io;
use std::path::PathBuf;

use netlink_sys::protocols::NETLINK_XFRM;
use squeezy_error::Context;

use self::lister::Lister;
use self::nftables::Nftables;
use crate::Namespace;

/// From linux/xfrm.h.
const GET_IPSEC_POLICY: u16 = 0x15;

/// The firewall of a process's network namespace. It keeps that namespace alive.
pub struct Firewall {
    namespace: Namespace,
    /// The namespace's `/proc/net`.
    proc_net: PathBuf,
    nftables: Option<Nftables>,
    ipsec: Option<Lister>,
}

impl Firewall {
    pub fn of_process(pid: u32) -> io::Result<Self> {
        let dir = PathBuf::from(format!("/proc/{pid}"));
        let namespace = Namespace::open(&dir.join("ns/net"))?;
        let (nftables, ipsec) = namespace.run(|| {
            let ipsec = Lister::open(NETLINK_XFRM, GET_IPSEC_POLICY).io_context("reach IPsec")?;
            Ok((Nftables::open().io_context("reach nftables")?, ipsec))
        })?;
        Ok(Self {
            nftables,
            ipsec,
            proc_net: dir.join("net"),
            namespace,
        })
    }

    /// Describes the first rule or drop policy that is found. Empty tables do not count, and nor do
    /// the rules for Docker's resolver, whose traffic stays on the host's side.
    pub fn find_rule(&self) -> io::Result<Option<String>> {
        if let Some(nftables) = &self.nftables
            && let Some(rule) = nftables.find_rule().io_context("read nftables")?
        {
            return Ok(Some(rule));
        }
        if let Some(ipsec) = &self.ipsec {
            let policies = ipsec.list(GET_IPSEC_POLICY).io_context("read IPsec")?;
            if !policies.is_empty() {
                return Ok(Some("an IPsec policy".into()));
            }
        }
        legacy::find_rule(&self.namespace, &self.proc_net).io_context("read iptables")
    }
}
