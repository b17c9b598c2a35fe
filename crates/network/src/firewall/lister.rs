//! Lists the objects of a netlink family that has no library of its own here.

use std::convert::Infallible;
use std::io;

use libc::{EINVAL, EPROTONOSUPPORT};
use netlink_packet_core::{NLM_F_DUMP, NetlinkDeserializable, NetlinkHeader, NetlinkSerializable};
use netlink_sys::Socket;

use crate::netlink::{encode, exchange};

/// A dump request: its message type and its payload.
struct Request<'a>(u16, &'a [u8]);

impl NetlinkSerializable for Request<'_> {
    fn message_type(&self) -> u16 {
        self.0
    }

    fn buffer_len(&self) -> usize {
        self.1.len()
    }

    fn serialize(&self, buffer: &mut [u8]) {
        buffer.copy_from_slice(self.1);
    }
}

struct Answer(Vec<u8>);

impl NetlinkDeserializable for Answer {
    type Error = Infallible;

    fn deserialize(_: &NetlinkHeader, payload: &[u8]) -> Result<Self, Infallible> {
        Ok(Self(payload.into()))
    }
}

pub struct Lister(Socket);

impl Lister {
    /// The request for the objects of every address family.
    pub const ALL: [u8; 4] = [0; 4];

    /// Opens a socket in the caller's namespace. `None` means that the kernel cannot list `kind`.
    pub fn open(family: isize, kind: u16) -> io::Result<Option<Self>> {
        let opened = Socket::new(family).map(Self);
        match opened.and_then(|opened| opened.list(kind, &Self::ALL).map(|_| opened)) {
            Err(error) if matches!(error.raw_os_error(), Some(EPROTONOSUPPORT | EINVAL)) => {
                Ok(None)
            }
            opened => opened.map(Some),
        }
    }

    /// Dumps the objects of this kind, and returns the payload of each.
    pub fn list(&self, kind: u16, request: &[u8]) -> io::Result<Vec<Vec<u8>>> {
        let answers = exchange(&self.0, &encode(Request(kind, request), NLM_F_DUMP))?;
        Ok(answers.into_iter().map(|Answer(bytes)| bytes).collect())
    }
}
