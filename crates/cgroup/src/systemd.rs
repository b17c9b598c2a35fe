//! Calls to systemd's manager: by the system bus, or directly on a host that has none, such as a
//! node of kind.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;

use serde::Serialize;
use zbus::Message;
use zbus::blocking::Connection;
use zbus::message::Type;
use zbus::zvariant::DynamicType;

const NAME: &str = "org.freedesktop.systemd1";
const PATH: &str = "/org/freedesktop/systemd1";
const INTERFACE: &str = "org.freedesktop.systemd1.Manager";
/// Where systemd itself answers root's calls.
const PRIVATE_SOCKET: &str = "/run/systemd/private";

pub fn call(method: &str, arguments: &(impl Serialize + DynamicType)) -> zbus::Result<()> {
    if let Ok(bus) = Connection::system() {
        let called = bus.call_method(Some(NAME), PATH, Some(INTERFACE), method, arguments);
        return called.map(drop);
    }
    let call = Message::method_call(PATH, method)?.interface(INTERFACE)?;
    let mut socket = BufReader::new(UnixStream::connect(PRIVATE_SOCKET)?);
    // 30 is the user "0", in hexadecimal.
    (socket.get_mut()).write_all(b"\0AUTH EXTERNAL 30\r\nBEGIN\r\n")?;
    let mut verdict = String::new();
    socket.read_line(&mut verdict)?;
    if !verdict.starts_with("OK") {
        return Err(zbus::Error::Handshake(verdict));
    }
    socket.get_mut().write_all(call.build(arguments)?.data())?;
    read_answer(socket)
}

/// Reads messages up to the call's reply. zbus cannot, since it panics at their sender's name.
fn read_answer(mut socket: impl Read) -> zbus::Result<()> {
    loop {
        let mut header = [[0; 4]; 4];
        socket.read_exact(header.as_flattened_mut())?;
        let [[_, kind, ..], body, _, fields] = header;
        let [body, fields] = [body, fields].map(|len| u32::from_ne_bytes(len) as usize);
        let start = fields.next_multiple_of(8);
        let mut rest = vec![0; start + body];
        socket.read_exact(&mut rest)?;
        if kind == Type::MethodReturn as u8 {
            return Ok(());
        } else if kind == Type::Error as u8 {
            // An error's body is a 4-byte length and a string.
            let text = String::from_utf8_lossy(rest.get(start + 4..).unwrap_or_default());
            return Err(zbus::Error::Failure(text.trim_end_matches('\0').into()));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_is_found_among_signals() -> zbus::Result<()> {
        let call = Message::method_call(PATH, "Start")?.build(&())?;
        let signal = Message::signal(PATH, INTERFACE, "UnitNew")?.build(&"a.scope")?;
        let read = |last: Message| read_answer(signal.data().bytes().chain(last.data().bytes()));
        read(Message::method_return(&call.header())?.build(&"job")?)?;
        let error = Message::error(&call.header(), "a.Failure")?.build(&"it exists")?;
        assert_eq!(read(error), Err(zbus::Error::Failure("it exists".into())));
        assert!(read(signal.clone()).is_err());
        Ok(())
    }
}
