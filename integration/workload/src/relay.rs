//! Stands in for Knative's queue-proxy: passes each connection on to the pod's own loopback.

use std::io;
use std::net::{Shutdown, TcpListener, TcpStream};

pub fn run(from: u16, to: u16) -> io::Result<()> {
    for client in TcpListener::bind(("0.0.0.0", from))?.incoming() {
        let client = client?;
        std::thread::spawn(move || relay(&client, to));
    }
    Ok(())
}

fn relay(client: &TcpStream, to: u16) -> io::Result<()> {
    let server = TcpStream::connect(("127.0.0.1", to))?;
    let copy = |mut from: &TcpStream, mut to: &TcpStream| {
        io::copy(&mut from, &mut to)?;
        to.shutdown(Shutdown::Write)
    };
    std::thread::scope(|scope| {
        scope.spawn(|| copy(client, &server));
        copy(&server, client)
    })
}
