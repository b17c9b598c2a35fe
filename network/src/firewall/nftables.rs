//! The rules of `nft` and `iptables-nft`, read by netlink.

use std::io;

use netlink_packet_core::{
    DecodeError, NLM_F_DUMP, NetlinkDeserializable, NetlinkHeader, NetlinkSerializable,
    NlasIterator,
};
use netlink_sys::{Socket, protocols::NETLINK_NETFILTER};

use crate::netlink::{encode, exchange};

// From linux/netfilter/nf_tables.h.
const SUBSYSTEM: u16 = 10 << 8;
const GET_CHAIN: u16 = 4;
const GET_RULE: u16 = 7;
const TABLE: u16 = 1;
const RULE_CHAIN: u16 = 2;
const CHAIN_NAME: u16 = 3;
const CHAIN_POLICY: u16 = 5;
const DROP: &[u8] = &[0; 4];
/// Of a `struct nfgenmsg`. With all zeros, it asks about every family.
const HEADER_BYTES: usize = 4;

/// A request for all objects of one kind.
struct Dump(u16);

impl NetlinkSerializable for Dump {
    fn message_type(&self) -> u16 {
        SUBSYSTEM | self.0
    }

    fn buffer_len(&self) -> usize {
        HEADER_BYTES
    }

    fn serialize(&self, buffer: &mut [u8]) {
        buffer.fill(0);
    }
}

/// The attributes of a chain or a rule.
struct Object(Vec<(u16, Vec<u8>)>);

impl NetlinkDeserializable for Object {
    type Error = DecodeError;

    fn deserialize(_: &NetlinkHeader, payload: &[u8]) -> Result<Self, DecodeError> {
        let attributes = NlasIterator::new(payload.get(HEADER_BYTES..).unwrap_or_default());
        let pairs = attributes.map(|read| read.map(|one| (one.kind(), one.value().to_vec())));
        pairs.collect::<Result<_, _>>().map(Self)
    }
}

impl Object {
    fn get(&self, wanted: u16) -> &[u8] {
        let found = self.0.iter().find(|(kind, _)| *kind == wanted);
        found.map_or(&[], |(_, value)| value)
    }

    /// `chain` is the attribute that has the chain's name.
    fn place(&self, chain: u16) -> String {
        let [table, chain] =
            [TABLE, chain].map(|kind| String::from_utf8_lossy(self.get(kind)).replace('\0', ""));
        format!("the chain {chain:?} of the nftables table {table:?}")
    }
}

pub struct Nftables(Socket);

impl Nftables {
    /// For the caller's namespace. `None` if the host's kernel has no nftables.
    pub fn open() -> io::Result<Option<Self>> {
        let opened = Socket::new(NETLINK_NETFILTER).map(Self);
        match opened.and_then(|opened| opened.dump(GET_CHAIN).map(|_| opened)) {
            Err(error)
                if matches!(
                    error.raw_os_error(),
                    Some(libc::EPROTONOSUPPORT | libc::EINVAL)
                ) =>
            {
                Ok(None)
            }
            opened => opened.map(Some),
        }
    }

    fn dump(&self, kind: u16) -> io::Result<Vec<Object>> {
        exchange(&self.0, &encode(Dump(kind), NLM_F_DUMP))
    }

    pub fn find_rule(&self) -> io::Result<Option<String>> {
        let chains = self.dump(GET_CHAIN)?;
        if chains.is_empty() {
            return Ok(None);
        }
        let mut chains = chains.iter();
        match chains.find(|chain| chain.get(CHAIN_POLICY) == DROP) {
            Some(chain) => Ok(Some(chain.place(CHAIN_NAME))),
            None => Ok(self
                .dump(GET_RULE)?
                .first()
                .map(|rule| rule.place(RULE_CHAIN))),
        }
    }
}
