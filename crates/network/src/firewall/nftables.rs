//! The rules of `nft` and `iptables-nft`, read by netlink.

use std::io;

use netlink_packet_core::NlasIterator;
use netlink_sys::protocols::NETLINK_NETFILTER;

use super::lister::Lister;
use crate::RESOLVER;

// From linux/netfilter/nf_tables.h.
const GET_CHAIN: u16 = 0xa04;
const GET_RULE: u16 = 0xa07;
const TABLE: u16 = 1;
const RULE_CHAIN: u16 = 2;
const RULE_EXPRESSIONS: u16 = 4;
const CHAIN_NAME: u16 = 3;
const CHAIN_POLICY: u16 = 5;
/// The header of an attribute that holds a constant of four bytes.
const CONSTANT: [u8; 4] = [8, 0, 1, 0];
const DROP: &[u8] = &[0; 4];
/// The size of the `struct nfgenmsg` that comes before the attributes.
const HEADER_BYTES: usize = 4;

/// The attributes of a chain or a rule.
struct Object(Vec<(u16, Vec<u8>)>);

impl Object {
    fn parse(message: &[u8]) -> io::Result<Self> {
        let attributes = NlasIterator::new(message.get(HEADER_BYTES..).unwrap_or_default());
        let pairs = attributes.map(|read| read.map(|one| (one.kind(), one.value().to_vec())));
        let pairs = pairs.collect::<Result<_, _>>();
        pairs.map(Self).map_err(io::Error::other)
    }

    fn get(&self, wanted: u16) -> &[u8] {
        let found = self.0.iter().find(|(kind, _)| *kind == wanted);
        found.map_or(&[], |(_, value)| value)
    }

    /// Whether a rule has the address of Docker's resolver.
    fn is_for_resolver(&self) -> bool {
        let address = [CONSTANT, RESOLVER.ip().octets()].concat();
        let mut windows = self.get(RULE_EXPRESSIONS).windows(address.len());
        windows.any(|bytes| bytes == address)
    }

    /// Names the object's chain and table. `chain` is the attribute that has the chain's name.
    fn describe(&self, chain: u16) -> String {
        let [table, chain] =
            [TABLE, chain].map(|kind| String::from_utf8_lossy(self.get(kind)).replace('\0', ""));
        format!("the chain {chain:?} of the nftables table {table:?}")
    }
}

pub struct Nftables(Lister);

impl Nftables {
    /// Connects in the caller's namespace. `None` means that the host's kernel has no nftables.
    pub fn open() -> io::Result<Option<Self>> {
        Ok(Lister::open(NETLINK_NETFILTER, GET_CHAIN)?.map(Self))
    }

    fn dump(&self, kind: u16) -> io::Result<Vec<Object>> {
        let messages = self.0.list(kind)?;
        messages.iter().map(|bytes| Object::parse(bytes)).collect()
    }

    pub fn find_rule(&self) -> io::Result<Option<String>> {
        let chains = self.dump(GET_CHAIN)?;
        if chains.is_empty() {
            return Ok(None);
        }
        if let Some(chain) = chains.iter().find(|chain| chain.get(CHAIN_POLICY) == DROP) {
            return Ok(Some(chain.describe(CHAIN_NAME)));
        }
        let rules = self.dump(GET_RULE)?;
        let rule = rules.iter().find(|rule| !rule.is_for_resolver());
        Ok(rule.map(|rule| rule.describe(RULE_CHAIN)))
    }
}
