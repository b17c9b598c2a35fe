//! Just enough DNS to ask for one address, and to give one.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::time::Duration;

use crate::Result;

const TIMEOUT: Option<Duration> = Some(Duration::from_secs(20));
/// An id, the wish for recursion, and a count of one question.
const HEADER: [u8; 12] = [7, 7, 1, 0, 0, 1, 0, 0, 0, 0, 0, 0];
/// The type A and the class IN.
const OF_AN_ADDRESS: [u8; 4] = [0, 1, 0, 1];

fn send(stream: &mut TcpStream, message: &[u8]) -> io::Result<()> {
    let len = u16::try_from(message.len()).map_err(io::Error::other)?;
    stream.write_all(&[&len.to_be_bytes(), message].concat())
}

fn receive(stream: &mut TcpStream) -> io::Result<Vec<u8>> {
    let mut len = [0; 2];
    stream.read_exact(&mut len)?;
    let mut message = vec![0; u16::from_be_bytes(len).into()];
    stream.read_exact(&mut message).map(|()| message)
}

fn exchange(by_tcp: bool, server: SocketAddr, query: &[u8]) -> io::Result<Vec<u8>> {
    if by_tcp {
        let mut stream = TcpStream::connect(server)?;
        stream.set_read_timeout(TIMEOUT)?;
        return send(&mut stream, query).and_then(|()| receive(&mut stream));
    }
    let any = if server.is_ipv4() {
        "0.0.0.0:0"
    } else {
        "[::]:0"
    };
    let (socket, mut answer) = (UdpSocket::bind(any)?, [0; 512]);
    socket.set_read_timeout(TIMEOUT)?;
    socket.connect(server)?;
    socket.send(query)?;
    socket.recv(&mut answer).map(|len| answer[..len].into())
}

/// Returns the last address that the server gives for a name.
pub fn ask(by_tcp: bool, server: SocketAddr, name: &str) -> Result<String> {
    let mut query = Vec::from(HEADER);
    for label in name.split('.').chain([""]) {
        query.push(label.len().try_into()?);
        query.extend(label.bytes());
    }
    query.extend(OF_AN_ADDRESS);
    let answer = exchange(by_tcp, server, &query)?;
    match answer.last_chunk::<4>() {
        Some(address) if answer.len() > query.len() => Ok(Ipv4Addr::from(*address).to_string()),
        _ => Err("no such name".into()),
    }
}

/// Serves UDP and TCP in the background. `source` is the server to forward to, or else the
/// address of every name. Over TCP that ends in 1 more, to show which way a query came.
pub fn serve(at: SocketAddr, source: &str) -> Result<()> {
    let upstream = source.parse::<SocketAddr>().ok();
    let address = source.parse().map_or(0, Ipv4Addr::to_bits);
    let answer = move |by_tcp: bool, query: &[u8]| match upstream {
        Some(upstream) => exchange(by_tcp, upstream, query),
        None => {
            // The question's name again, a life of one minute, and the address's length.
            let record = [&[0xc0, 12][..], &OF_AN_ADDRESS, &[0, 0, 0, 60, 0, 4]].concat();
            let address = (address + u32::from(by_tcp)).to_be_bytes();
            let mut answer = [query, &record, &address].concat();
            (answer[2], answer[3], answer[7]) = (0x81, 0x80, 1);
            Ok(answer)
        }
    };
    let (socket, listener) = (UdpSocket::bind(at)?, TcpListener::bind(at)?);
    std::thread::spawn(move || {
        let mut query = [0; 512];
        while let Ok((len, peer)) = socket.recv_from(&mut query) {
            let _ = answer(false, &query[..len]).and_then(|reply| socket.send_to(&reply, peer));
        }
    });
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let reply = receive(&mut stream).and_then(|query| answer(true, &query));
            let _ = reply.and_then(|reply| send(&mut stream, &reply));
        }
    });
    Ok(())
}
