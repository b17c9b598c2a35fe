//! Finds firewall rules in a pod's namespace on the host.
//!
//! A [`crate::Splice`] takes each frame before netfilter sees it, so such rules would do nothing.

mod legacy;
mod nftables;

use std::io;
use std::path::PathBuf;

use self::nftables::Nftables;
use crate::{Context, Namespace};

/// The firewall of a process's network namespace. It keeps that namespace alive.
pub struct Firewall {
    namespace: Namespace,
    /// The namespace's `/proc/net`.
    proc_net: PathBuf,
    nftables: Option<Nftables>,
}

impl Firewall {
    pub fn of_process(pid: u32) -> io::Result<Self> {
        let dir = PathBuf::from(format!("/proc/{pid}"));
        let namespace = Namespace::open(&dir.join("ns/net"))?;
        Ok(Self {
            nftables: namespace.run(Nftables::open).context("reach nftables")?,
            proc_net: dir.join("net"),
            namespace,
        })
    }

    /// Names a place that has a rule, or a policy of dropping. Empty tables do not count.
    pub fn find_rule(&self) -> io::Result<Option<String>> {
        if let Some(nftables) = &self.nftables
            && let Some(place) = nftables.find_rule().context("read nftables")?
        {
            return Ok(Some(place));
        }
        legacy::find_rule(&self.namespace, &self.proc_net).context("read iptables")
    }
}
