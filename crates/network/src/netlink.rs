//! Requests to the kernel's routing socket, one at a time.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use netlink_packet_core::{
    NLM_F_ACK, NLM_F_CREATE, NLM_F_DUMP, NLM_F_EXCL, NLM_F_REQUEST, NetlinkDeserializable,
    NetlinkMessage, NetlinkPayload, NetlinkSerializable,
};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::link::{LinkAttribute, LinkFlags, LinkMessage};
use netlink_packet_route::tc::{
    TcAttribute, TcBpfFlags, TcFilterBpf, TcFilterBpfOption, TcHandle, TcMessage, TcOption,
};
use netlink_sys::{Socket, protocols::NETLINK_ROUTE};
use squeezy_error::Context;
use squeezy_util::tolerate;

pub const LOOPBACK: u32 = 1;
/// The priority that runs our filter after any that a CNI plugin has set.
const FILTER_PRIORITY: u32 = 0xfff0;

pub struct Netlink(Socket);

pub fn encode(message: impl NetlinkSerializable, flags: u16) -> Vec<u8> {
    let mut message =
        NetlinkMessage::new(Default::default(), NetlinkPayload::InnerMessage(message));
    message.header.flags = NLM_F_REQUEST | flags;
    message.finalize();
    let mut bytes = vec![0; message.buffer_len()];
    message.serialize(&mut bytes);
    bytes
}

/// Sends what [`encode`] made, which must ask for an acknowledgement or a dump.
pub fn exchange<T: NetlinkDeserializable>(socket: &Socket, request: &[u8]) -> io::Result<Vec<T>> {
    socket.send(request, 0)?;
    let mut answers = Vec::new();
    loop {
        let (datagram, _) = socket.recv_from_full()?;
        let mut rest = datagram.as_slice();
        while !rest.is_empty() {
            let message = NetlinkMessage::<T>::deserialize(rest).map_err(io::Error::other)?;
            let length = (message.header.length as usize).next_multiple_of(4);
            rest = rest.get(length..).unwrap_or_default();
            match message.payload {
                NetlinkPayload::InnerMessage(answer) => answers.push(answer),
                NetlinkPayload::Error(error) if error.code.is_some() => {
                    return Err(error.to_io());
                }
                NetlinkPayload::Done(done) if done.code < 0 => {
                    return Err(io::Error::from_raw_os_error(-done.code));
                }
                _ => return Ok(answers),
            }
        }
    }
}

pub fn link(index: u32) -> LinkMessage {
    let mut link = LinkMessage::default();
    link.header.index = index;
    link
}

fn ingress_filter(index: u32) -> TcMessage {
    let mut filter = TcMessage::with_index(index.cast_signed());
    filter.header.parent = TcHandle {
        minor: TcHandle::MIN_INGRESS,
        ..TcHandle::CLSACT
    };
    // ETH_P_ALL, in network order.
    filter.header.info = FILTER_PRIORITY << 16 | u32::from(3u16.to_be());
    filter
}

impl Netlink {
    pub fn open() -> io::Result<Self> {
        Socket::new(NETLINK_ROUTE).map(Self)
    }

    pub(crate) fn exchange(&self, request: &[u8]) -> io::Result<Vec<Message>> {
        exchange(&self.0, request)
    }

    pub fn dump(&self, request: Message) -> io::Result<Vec<Message>> {
        self.exchange(&encode(request, NLM_F_DUMP))
    }

    pub fn request(&self, request: Message) -> io::Result<Vec<Message>> {
        self.exchange(&encode(request, NLM_F_ACK))
    }

    pub(crate) fn create(&self, request: Message) -> io::Result<()> {
        let flags = NLM_F_ACK | NLM_F_CREATE | NLM_F_EXCL;
        self.exchange(&encode(request, flags)).map(drop)
    }

    pub(crate) fn index_of(&self, name: &str) -> io::Result<u32> {
        let mut request = link(0);
        request.attributes.push(LinkAttribute::IfName(name.into()));
        let answers = self.request(Message::GetLink(request));
        match answers.io_context(format_args!("find {name}"))?.first() {
            Some(Message::NewLink(link)) => Ok(link.header.index),
            _ => Err(io::Error::other(format!("no answer about {name}"))),
        }
    }

    pub(crate) fn set_flag(&self, index: u32, flag: LinkFlags, is_on: bool) -> io::Result<()> {
        let mut request = link(index);
        request.header.flags.set(flag, is_on);
        request.header.change_mask = flag;
        self.request(Message::SetLink(request)).map(drop)
    }

    pub(crate) fn set_up(&self, index: u32) -> io::Result<()> {
        (self.set_flag(index, LinkFlags::Up, true)).io_context("bring a link up")
    }

    /// Attaches `program` as the link's tc ingress filter.
    pub(crate) fn attach_ingress(&self, index: u32, program: &OwnedFd) -> io::Result<()> {
        let mut qdisc = TcMessage::with_index(index.cast_signed());
        qdisc.header.parent = TcHandle::CLSACT;
        qdisc.header.handle.major = TcHandle::CLSACT.major;
        qdisc.attributes.push(TcAttribute::Kind("clsact".into()));
        let created = self.create(Message::NewQueueDiscipline(qdisc));
        tolerate(io::ErrorKind::AlreadyExists, created).io_context("add a clsact qdisc")?;

        let mut filter = ingress_filter(index);
        filter.header.handle.minor = 1;
        let options = [
            TcFilterBpfOption::ProgFd(program.as_raw_fd().unsigned_abs()),
            TcFilterBpfOption::Flags(TcBpfFlags::DirectAction),
        ];
        filter.attributes = vec![
            TcAttribute::Kind(TcFilterBpf::KIND.into()),
            TcAttribute::Options(options.map(TcOption::Bpf).into()),
        ];
        // Without `NLM_F_EXCL`, this replaces a filter that a killed supervisor left behind.
        let request = encode(Message::NewTrafficFilter(filter), NLM_F_ACK | NLM_F_CREATE);
        let added = self.exchange(&request);
        added.map(drop).io_context("add a BPF filter")
    }

    pub(crate) fn detach_ingress(&self, index: u32) -> io::Result<()> {
        let request = Message::DelTrafficFilter(ingress_filter(index));
        self.request(request).map(drop)
    }
}
