use std::io::{ErrorKind, Read, Write};
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::thread::JoinHandle;

use rustix::net::{AddressFamily, SocketFlags, socketpair};

use super::*;

/// A client and a server, with a relay between whose thread ends when the relay does.
fn connection(kind: SocketType) -> (UnixStream, UnixStream, JoinHandle<io::Result<()>>) {
    let pair = || socketpair(AddressFamily::UNIX, kind, SocketFlags::CLOEXEC, None).unwrap();
    let ((client, near), (server, far)) = (pair(), pair());
    let side = async |fd: OwnedFd, stream| {
        rustix::io::ioctl_fionbio(&fd, true)?;
        Socket::new(fd, None)?.carry(stream, ()).await
    };
    let relay = std::thread::spawn(move || {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_io()
            .build()?;
        let (one, other) = tokio::io::duplex(1000);
        runtime.block_on(async { tokio::try_join!(side(near, one), side(far, other)).map(drop) })
    });
    (client.into(), server.into(), relay)
}

#[test]
fn a_sender_learns_of_a_close_behind_a_reply_that_it_has_not_read() {
    let (mut client, mut server, relay) = connection(SocketType::STREAM);
    rustix::net::sockopt::set_socket_send_buffer_size(&server, 200 << 10).unwrap();
    server.write_all(&vec![7; 400 << 10]).unwrap();
    drop(server);
    let refusal = client.write_all(&vec![0; 8 << 20]).unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::BrokenPipe);
    client.read_exact(&mut vec![0; 400 << 10]).unwrap();
    relay.join().unwrap().unwrap();
}

#[test]
fn a_close_ends_the_relay_though_the_server_reads_only_later() {
    let (mut client, mut server, relay) = connection(SocketType::STREAM);
    client.write_all(b"last words").unwrap();
    drop(client);
    relay.join().unwrap().unwrap();
    assert_eq!(std::io::read_to_string(&mut server).unwrap(), "last words");
}

#[test]
fn much_crosses_both_ways_at_once_and_after_a_half_close() {
    let (client, server, relay) = connection(SocketType::STREAM);
    let (sent, mut echoed) = (Vec::from_iter((0..251).cycle().take(4 << 20)), Vec::new());
    std::thread::scope(|scope| {
        scope.spawn(move || std::io::copy(&mut &server, &mut &server).unwrap());
        scope.spawn(|| {
            (&client).write_all(&sent).unwrap();
            client.shutdown(std::net::Shutdown::Write).unwrap();
        });
        (&client).read_to_end(&mut echoed).unwrap();
    });
    assert!(echoed == sent);
    relay.join().unwrap().unwrap();
}

#[test]
fn an_empty_packet_is_no_end() {
    let (mut client, mut server, relay) = connection(SocketType::SEQPACKET);
    for len in [1, 0, 5] {
        assert_eq!(client.write(&vec![1; len]).unwrap(), len);
    }
    drop(client);
    assert_eq!(
        [(); 3].map(|()| server.read(&mut [0; 9]).unwrap()),
        [1, 0, 5]
    );
    relay.join().unwrap().unwrap();
}

#[tokio::test]
async fn datagrams_keep_their_bounds_and_the_last_is_not_lost() {
    let (client, relay) = UnixDatagram::pair().unwrap();
    relay.set_nonblocking(true).unwrap();
    let messages = [&b"one"[..], b"", &[7; 100_000]];
    for message in messages {
        client.send(message).unwrap();
    }
    let relay = Socket::new(relay.into(), None).unwrap();
    for message in messages {
        assert_eq!(relay.receive(async {}).await.unwrap().unwrap(), message);
    }
    assert_eq!(relay.receive(async {}).await.unwrap(), None);
}

#[tokio::test]
async fn a_hostile_side_gets_no_memory() {
    let error = Frame::read(&mut &[0, 255, 255, 255, 255][..]).await;
    assert!(error.unwrap_err().to_string().contains("over the limit"));

    let (socket, _deaf_server) = UnixStream::pair().unwrap();
    socket.set_nonblocking(true).unwrap();
    let flood = Frame::Data(vec![0; 1000]).encode().unwrap().repeat(10_000);
    let stream = tokio::io::join(&flood[..], tokio::io::sink());
    let error = Socket::new(socket.into(), None)
        .unwrap()
        .carry(stream, ())
        .await;
    assert!(error.unwrap_err().to_string().contains("beyond the window"));
}
