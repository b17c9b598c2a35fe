//! The rules of `nft` and `iptables-nft`. They are listed by netlink, as the messages that add them.

mod attributes;
mod rule;

use std::io;

use netlink_packet_core::{NLM_F_APPEND, NLM_F_CREATE, NLM_F_EXCL, NLM_F_REQUEST};
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_NETFILTER;
use serde::{Deserialize, Serialize};
use squeezy_error::Context;

use self::attributes::Attributes;
use super::lister::Lister;
use super::rules::Unread;

// From linux/netfilter/nf_tables.h: the message that adds each kind of object. The next lists them.
const NEW_TABLE: u16 = 0xa00;
const NEW_CHAIN: u16 = 0xa03;
const NEW_RULE: u16 = 0xa06;
const NEW_SET: u16 = 0xa09;
const NEW_ELEMENTS: u16 = 0xa0c;
const BATCH_BEGIN: u16 = 0x10;
const BATCH_END: u16 = 0x11;
/// The `struct nfgenmsg` of a batch, which names nftables.
const BATCH: [u8; 4] = [0, 0, 0, 10];
// Attributes.
const TABLE: u16 = 1;
const TABLE_FLAGS: u16 = 2;
const CHAIN_NAME: u16 = 3;
const CHAIN_POLICY: u16 = 5;
const CHAIN_FLAGS: u16 = 10;
const SET_NAME: u16 = 2;
const SET_FLAGS: u16 = 3;
const ELEMENTS: u16 = 3;
const SET_ID: u16 = 10;
const SET_EXPRESSIONS: [u16; 2] = [17, 18];
/// The attributes that describe each kind. The others are the kernel's own, such as handles.
const OF_TABLE: [u16; 3] = [TABLE, TABLE_FLAGS, 6];
const OF_CHAIN: [u16; 7] = [TABLE, CHAIN_NAME, 4, CHAIN_POLICY, 7, CHAIN_FLAGS, 12];
const OF_SET: [u16; 10] = [TABLE, SET_NAME, SET_FLAGS, 4, 5, 6, 7, 8, 9, 13];
/// An attribute holds up to 64 KiB.
const ELEMENTS_IN_A_MESSAGE: usize = 64;
const SET_OF_INTERVALS: u32 = 0x4;
/// The flags of a set that has timeouts, is changed by packets, or holds objects.
const SET_WITH_STATE: u32 = 0x70;
const DROP: u32 = 0;
const IP_FAMILIES: [i32; 3] = [libc::NFPROTO_INET, libc::NFPROTO_IPV4, libc::NFPROTO_IPV6];
/// How the names begin of the tables of Istio's ambient mode, and of its chain under iptables.
const AMBIENT: (&str, &str) = ("istio-ambient", "ISTIO_PRERT");

/// A netlink message that adds one object.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Message {
    kind: u16,
    payload: Vec<u8>,
    /// Names the object, or a rule's chain.
    pub place: String,
}

/// An object as the kernel lists it.
struct Object {
    family: u8,
    attributes: Attributes,
}

impl Object {
    fn table(&self) -> String {
        format!("the nftables table {:?}", self.attributes.text(TABLE))
    }

    /// Names a chain or a set of the object's table, whose name is in the attribute `name`.
    fn place(&self, kind: &str, name: u16) -> String {
        format!(
            "the {kind} {:?} of {}",
            self.attributes.text(name),
            self.table()
        )
    }

    /// The payload of a message for the object's family: a `struct nfgenmsg`, and the attributes.
    fn payload(&self, attributes: &Attributes) -> Vec<u8> {
        [vec![self.family, 0, 0, 0], attributes.encode()].concat()
    }

    fn message(&self, kind: u16, attributes: &Attributes, place: String) -> Message {
        let payload = self.payload(attributes);
        Message {
            kind,
            payload,
            place,
        }
    }
}

pub struct Nftables(Lister);

impl Nftables {
    /// Connects in the caller's namespace. `None` means that the host's kernel has no nftables.
    pub fn open() -> io::Result<Option<Self>> {
        Ok(Lister::open(NETLINK_NETFILTER, NEW_CHAIN + 1)?.map(Self))
    }

    fn list(&self, kind: u16, request: &[u8]) -> io::Result<Vec<Object>> {
        let parse = |payload: Vec<u8>| {
            let (header, rest) = payload
                .split_first_chunk::<4>()
                .ok_or(io::ErrorKind::InvalidData)?;
            Ok(Object {
                family: header[0],
                attributes: Attributes::parse(rest)?,
            })
        };
        self.0
            .list(kind + 1, request)?
            .into_iter()
            .map(parse)
            .collect()
    }

    fn list_all(&self, kind: u16) -> io::Result<Vec<Object>> {
        self.list(kind, &Lister::ALL)
    }

    /// The messages that make the namespace's tables anew. There are none if no rule has an effect.
    pub fn read(&self) -> Result<Vec<Message>, Unread> {
        let chains = self.list_all(NEW_CHAIN)?;
        if chains.is_empty() {
            return Ok(Vec::new());
        }
        let rules = self.list_all(NEW_RULE)?;
        let drops = |chain: &Object| chain.attributes.number(CHAIN_POLICY) == Some(DROP);
        let is_for_resolver = |it: &Object| rule::is_for_resolver(&it.attributes);
        if !chains.iter().any(drops) && rules.iter().all(is_for_resolver) {
            return Ok(Vec::new());
        }

        let mut messages = Vec::new();
        for table in self.list_all(NEW_TABLE)? {
            let (attributes, place) = (&table.attributes, table.table());
            if attributes.text(TABLE).starts_with(AMBIENT.0) {
                return Err(Unread::ambient(&place));
            }
            // The first flag only makes a table dormant.
            if !IP_FAMILIES.contains(&table.family.into())
                || attributes.number(TABLE_FLAGS) > Some(1)
            {
                return Err(Unread::of_host("the family or the owner", &place));
            }
            messages.push(table.message(NEW_TABLE, &attributes.only(&OF_TABLE), place));
        }
        for chain in chains {
            let (attributes, place) = (&chain.attributes, chain.place("chain", CHAIN_NAME));
            if attributes.text(CHAIN_NAME) == AMBIENT.1 {
                return Err(Unread::ambient(&place));
            }
            // The first flag marks a base chain.
            if attributes.number(CHAIN_FLAGS) > Some(1) {
                return Err(Unread::of_host("the offload or the binding", &place));
            }
            messages.push(chain.message(NEW_CHAIN, &attributes.only(&OF_CHAIN), place));
        }
        for (id, set) in (1_u32..).zip(self.list_all(NEW_SET)?) {
            messages.extend(self.read_set(id, &set)?);
        }
        for it in rules {
            let place = it.place("chain", rule::CHAIN);
            if is_for_resolver(&it) {
                return Err(Unread::beside_resolver(&place));
            }
            let attributes = rule::to_add(it.family, &it.attributes, &place)?;
            messages.push(it.message(NEW_RULE, &attributes, place));
        }
        Ok(messages)
    }

    /// `id` is the set's number within the batch.
    fn read_set(&self, id: u32, set: &Object) -> Result<Vec<Message>, Unread> {
        let (attributes, place) = (&set.attributes, set.place("set", SET_NAME));
        let flags = attributes.number(SET_FLAGS).unwrap_or(0);
        if flags & SET_WITH_STATE != 0 || !attributes.only(&SET_EXPRESSIONS).0.is_empty() {
            return Err(Unread::of_host("the state", &place));
        }
        let new = attributes.only(&OF_SET).with(SET_ID, id.to_be_bytes());
        let mut messages = vec![set.message(NEW_SET, &new, place.clone())];
        let (name, mut elements) = (attributes.only(&[TABLE, SET_NAME]), Vec::new());
        for part in self.list(NEW_ELEMENTS, &set.payload(&name))? {
            elements.extend(part.attributes.nested(ELEMENTS)?.0);
        }
        // A hash table's order changes when it is resized, which is no change to the rules.
        if flags & SET_OF_INTERVALS == 0 {
            elements.sort();
        }
        for some in elements.chunks(ELEMENTS_IN_A_MESSAGE) {
            let some = name
                .clone()
                .with(ELEMENTS, Attributes(some.into()).encode());
            messages.push(set.message(NEW_ELEMENTS, &some, place.clone()));
        }
        Ok(messages)
    }
}

fn append(batch: &mut Vec<u8>, (kind, flags): (u16, u16), serial: usize, payload: &[u8]) {
    let words = |number: usize| u32::try_from(number).unwrap_or(u32::MAX).to_ne_bytes();
    batch.extend(words(size_of::<libc::nlmsghdr>() + payload.len()));
    batch.extend(
        [kind, NLM_F_REQUEST | flags]
            .map(u16::to_ne_bytes)
            .as_flattened(),
    );
    batch.extend([serial, 0].map(words).as_flattened());
    batch.extend(payload);
}

/// Adds the objects to the calling thread's namespace, all or none.
pub fn load(messages: &[Message]) -> io::Result<()> {
    if messages.is_empty() {
        return Ok(());
    }
    let mut batch = Vec::new();
    append(&mut batch, (BATCH_BEGIN, 0), messages.len(), &BATCH);
    for (serial, message) in messages.iter().enumerate() {
        let how = if message.kind == NEW_RULE {
            NLM_F_APPEND
        } else {
            NLM_F_EXCL
        };
        append(
            &mut batch,
            (message.kind, NLM_F_CREATE | how),
            serial,
            &message.payload,
        );
    }
    append(&mut batch, (BATCH_END, 0), messages.len(), &BATCH);

    let socket = Socket::new(NETLINK_NETFILTER)?;
    rustix::net::sockopt::set_socket_send_buffer_size_force(&socket, batch.len())?;
    socket.send(&batch, 0)?;
    // The kernel has answered by now, and only if it has refused a message.
    let mut answer = [[0; 4]; 5];
    match rustix::net::recv(
        &socket,
        answer.as_flattened_mut(),
        rustix::net::RecvFlags::DONTWAIT,
    ) {
        Err(rustix::io::Errno::AGAIN) => Ok(()),
        received => {
            let [_, _, serial, _, error] = received.map(|_| answer)?;
            let refused = messages.get(u32::from_ne_bytes(serial) as usize);
            let error = io::Error::from_raw_os_error(-i32::from_ne_bytes(error));
            Err(error).io_context(refused.map_or("nftables", |it| &it.place))
        }
    }
}
