//! A client of Unix sockets, with one socket at a time.

use std::io::{IoSlice, stdin};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Mutex;

use rustix::net::{
    self, AddressFamily, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage, SendFlags, Shutdown,
    SocketAddrUnix, SocketType,
};

use crate::Result;

static SOCKET: Mutex<Option<OwnedFd>> = Mutex::new(None);

fn new(kind: &str) -> Result<OwnedFd> {
    let kind = match kind {
        "stream" => SocketType::STREAM,
        "datagram" => SocketType::DGRAM,
        "packet" => SocketType::SEQPACKET,
        _ => return Err("no such type".into()),
    };
    Ok(net::socket(AddressFamily::UNIX, kind, None)?)
}

fn pass_descriptor(socket: &OwnedFd) -> Result<usize> {
    let (stdin, mut space) = (
        stdin(),
        [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))],
    );
    let (fds, mut passed) = ([stdin.as_fd()], SendAncillaryBuffer::new(&mut space));
    passed.push(SendAncillaryMessage::ScmRights(&fds));
    Ok(net::sendmsg(
        socket,
        &[IoSlice::new(b"x")],
        &mut passed,
        SendFlags::empty(),
    )?)
}

pub fn run(words: &[&str]) -> Result<String> {
    let (mut current, flags) = (SOCKET.lock()?, SendFlags::NOSIGNAL);
    match (words, &*current) {
        (["connect", kind, path], _) => {
            net::connect(current.insert(new(kind)?), &SocketAddrUnix::new(*path)?)?;
        }
        (["send-to", path, word], _) => {
            net::sendto(
                new("datagram")?,
                word.as_bytes(),
                flags,
                &SocketAddrUnix::new(*path)?,
            )?;
        }
        (["send", word], Some(socket)) => _ = net::send(socket, word.as_bytes(), flags)?,
        (["pass"], Some(socket)) => _ = pass_descriptor(socket)?,
        (["shut"], Some(socket)) => net::shutdown(socket, Shutdown::Write)?,
        (["receive"], Some(socket)) => {
            let mut buffer = [0; 256];
            let (len, _) = net::recv(socket, &mut buffer, RecvFlags::empty())?;
            return Ok(String::from_utf8_lossy(&buffer[..len]).into());
        }
        // Sends this many KiB, whose bytes count up to 250 again and again.
        (["pour", kib], Some(socket)) => {
            let bytes = Vec::from_iter((0..251_u8).cycle().take(kib.parse::<usize>()? << 10));
            std::io::Write::write_all(&mut std::fs::File::from(socket.try_clone()?), &bytes)?;
        }
        _ => return Err("no such command, or no socket".into()),
    }
    Ok(String::new())
}
