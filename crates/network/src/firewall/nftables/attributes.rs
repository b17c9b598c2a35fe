//! Netlink attributes as nftables has them: nested, with big-endian numbers.

use std::io;

use netlink_packet_core::{DefaultNla, Emitable, NlasIterator};

use crate::firewall::rules::text;

#[derive(Clone, Default)]
pub struct Attributes(pub Vec<(u16, Vec<u8>)>);

impl Attributes {
    pub fn parse(bytes: &[u8]) -> io::Result<Self> {
        let pairs =
            NlasIterator::new(bytes).map(|read| read.map(|it| (it.kind(), it.value().into())));
        let pairs = pairs.collect::<Result<_, _>>();
        pairs.map(Self).map_err(io::Error::other)
    }

    /// An attribute's value, which is empty if there is no such attribute.
    pub fn get(&self, wanted: u16) -> &[u8] {
        let found = self.0.iter().find(|(kind, _)| *kind == wanted);
        found.map_or(&[], |(_, value)| value)
    }

    pub fn nested(&self, wanted: u16) -> io::Result<Self> {
        Self::parse(self.get(wanted))
    }

    pub fn text(&self, wanted: u16) -> String {
        text(self.get(wanted))
    }

    pub fn number(&self, wanted: u16) -> Option<u32> {
        Some(u32::from_be_bytes(self.get(wanted).try_into().ok()?))
    }

    pub fn only(&self, kinds: &[u16]) -> Self {
        let kept = self.0.iter().filter(|(kind, _)| kinds.contains(kind));
        Self(kept.cloned().collect())
    }

    pub fn with(mut self, kind: u16, value: impl Into<Vec<u8>>) -> Self {
        self.0.push((kind, value.into()));
        self
    }

    pub fn encode(&self) -> Vec<u8> {
        let all =
            Vec::from_iter((self.0.iter()).map(|(kind, it)| DefaultNla::new(*kind, it.clone())));
        let mut bytes = vec![0; all.as_slice().buffer_len()];
        all.as_slice().emit(&mut bytes);
        bytes
    }
}
