//! What busybox cannot do with files and sockets that others share.

use std::fs::File;
use std::io::{Read, Write};
use std::mem::MaybeUninit;
use std::net::{Ipv4Addr, SocketAddrV4, TcpListener, TcpStream, UdpSocket};
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::os::unix::net::{UnixListener, UnixStream};

use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::link::{LinkAttribute, LinkMessage};
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use rustix::net::{AddressFamily, SocketType, socket};
use rustix::thread::{CpuSet, sched_setaffinity};

use crate::Result;

/// Says when it is ready. Then answers with the events, up to the first deletion.
pub fn watch(dir: &str) -> Result<String> {
    let fd = inotify::init(CreateFlags::empty())?;
    let kinds = WatchFlags::CREATE | WatchFlags::MOVED_TO | WatchFlags::DELETE;
    inotify::add_watch(&fd, dir, kinds)?;
    println!("ok watching");
    let mut buffer = [MaybeUninit::uninit(); 4096];
    let (mut reader, mut seen) = (inotify::Reader::new(&fd, &mut buffer), Vec::new());
    loop {
        let event = reader.next()?;
        let name = event.file_name().ok_or("no name")?.to_str()?;
        match event.events() - ReadFlags::ISDIR {
            ReadFlags::CREATE => seen.push(format!("create:{name}")),
            ReadFlags::MOVED_TO => seen.push(format!("move:{name}")),
            _ => return Ok(format!("{} delete:{name}", seen.join(" "))),
        }
    }
}

/// Leaves this many bytes unread on up to 200 connections to itself, which stay open.
pub fn queue(mut left: usize) -> Result<()> {
    let server = TcpListener::bind("127.0.0.1:0")?;
    for _ in 0..200 {
        let mut client = TcpStream::connect(server.local_addr()?)?;
        client.set_nonblocking(true)?;
        while let Ok(written) = client.write(&[0; 16384]) {
            left = left.saturating_sub(written);
        }
        std::mem::forget((client, server.accept()?));
        if left == 0 {
            return Ok(());
        }
    }
    Err(format!("{left} bytes did not fit").into())
}

/// Listens with a full queue, so that each dial waits.
pub fn never_accept(port: u16) -> Result<()> {
    let server = TcpListener::bind((Ipv4Addr::LOCALHOST, port))?;
    rustix::net::listen(&server, 0)?;
    std::mem::forget((TcpStream::connect(server.local_addr()?)?, server));
    Ok(())
}

/// Keeps the locks of the pipes of its input and its output, each by a splice that waits for ever.
pub fn hold_pipes() -> Result<()> {
    fn splice(from: RawFd, to: RawFd) {
        let none = std::ptr::null_mut();
        // SAFETY: the call takes no memory, since both offsets are null.
        unsafe { libc::splice(from, none, to, none, 1, 0) };
    }
    let (mut stuck, _peer) = UnixStream::pair()?;
    stuck.set_nonblocking(true)?;
    while stuck.write(&[0; 4096]).is_ok() {}
    stuck.set_nonblocking(false)?;
    let socket = stuck.as_raw_fd();
    std::thread::spawn(move || splice(0, socket));
    println!("holding");
    splice(socket, 1);
    Err("the splice has ended".into())
}

/// Sends itself a file's first page by reference, over TCP, from the first CPU to the second.
pub fn send_across_cpus(path: &str) -> Result<()> {
    let move_to = |cpu| {
        let mut cpus = CpuSet::new();
        cpus.set(cpu);
        sched_setaffinity(None, &cpus)
    };
    move_to(0)?;
    let server = TcpListener::bind("127.0.0.1:0")?;
    let (sender, mut page) = (TcpStream::connect(server.local_addr()?)?, [0; 4096]);
    let (mut receiver, _) = server.accept()?;
    let sent = rustix::fs::sendfile(&sender, File::open(path)?, None, page.len())?;
    move_to(1)?;
    Ok(receiver.read_exact(&mut page[..sent])?)
}

pub fn unix_serve(path: &str) -> Result<()> {
    for client in UnixListener::bind(path)?.incoming() {
        client?.write_all(b"hello")?;
    }
    Ok(())
}

pub fn unix_ask(path: &str) -> Result<String> {
    let mut answer = String::new();
    UnixStream::connect(path)?.read_to_string(&mut answer)?;
    Ok(answer)
}

/// Joins a multicast group, and says so. Then answers with the first datagram for its port.
pub fn group_listen(group: SocketAddrV4) -> Result<String> {
    let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, group.port()))?;
    socket.join_multicast_v4(group.ip(), &Ipv4Addr::UNSPECIFIED)?;
    println!("ok joined");
    let mut datagram = [0; 64];
    let len = socket.recv(&mut datagram)?;
    Ok(String::from_utf8_lossy(&datagram[..len]).into())
}

pub fn send_to(address: SocketAddrV4, word: &str) -> Result<()> {
    let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?;
    Ok(socket.send_to(word.as_bytes(), address).map(drop)?)
}

/// Opens a socket for all frames of the pod's own eth0.
fn packet_socket() -> Result<OwnedFd> {
    let socket = socket(AddressFamily::PACKET, SocketType::RAW, None)?;
    let index = rustix::net::netdevice::name_to_index(&socket, "eth0")?;
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET.try_into()?,
        sll_protocol: u16::try_from(libc::ETH_P_ALL)?.to_be(),
        sll_ifindex: index.try_into()?,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    let size = size_of_val(&address).try_into()?;
    // SAFETY: the call only reads `size` bytes of `address`.
    match unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), size) } {
        0 => Ok(socket),
        _ => Err(std::io::Error::last_os_error().into()),
    }
}

/// Sends `count` frames with each of the first few tags, by both kinds of VLAN header.
pub fn send_tagged(count: usize) -> Result<()> {
    let socket = packet_socket()?;
    for (kind, tag) in (1..=4).flat_map(|tag| [([0x81, 0x00], tag), ([0x88, 0xa8], tag)]) {
        // A bridge never passes on a frame for this address.
        let addresses = [1, 0x80, 0xc2, 0, 0, 0x0e, 2, 0, 0, 0, 0, 1];
        let frame = [&addresses[..], &kind, &[0, tag, 0x88, 0xb5], &[0; 64]].concat();
        for _ in 0..count {
            rustix::io::write(&socket, &frame)?;
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
    }
    Ok(())
}

/// Says when it is ready. Then answers with the word of the first frame that ends in `word:WORD`.
pub fn sniff() -> Result<String> {
    let socket = packet_socket()?;
    println!("ok sniffing");
    let mut frame = [0; 2048];
    loop {
        let len = rustix::io::read(&socket, &mut frame)?;
        if let Some((_, word)) = String::from_utf8_lossy(&frame[..len]).split_once("word:") {
            return Ok(word.into());
        }
    }
}

/// How many links it can see in the namespaces that its own links lead to.
pub fn outer_links() -> Result<String> {
    let netlink = squeezy_network::Netlink::open()?;
    let dump = |attributes| {
        let mut request = LinkMessage::default();
        request.attributes = attributes;
        netlink.dump(RouteNetlinkMessage::GetLink(request))
    };
    // This is what makes the kernel give those namespaces ids, from 0 up.
    dump(Vec::new())?;
    let outer = dump(vec![LinkAttribute::IfNetnsId(0)]);
    Ok(outer.map_or(0, |links| links.len()).to_string())
}
