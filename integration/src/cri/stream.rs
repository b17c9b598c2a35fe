//! An exec, attach or port-forward, over the WebSocket that kubectl can use.

use std::collections::HashMap;
use std::net::TcpStream;

use anyhow::{Context, Result};
use tungstenite::{ClientRequestBuilder, Message, WebSocket, http::Uri};

use crate::TIMEOUT;

/// Channels 0 to 2 are stdio, 3 is the status and 4 the terminal's size. A port-forward uses 0.
pub struct Stream {
    socket: WebSocket<TcpStream>,
    unread: HashMap<u8, Vec<u8>>,
}

impl Stream {
    pub(super) fn open(url: &str) -> Result<Self> {
        let uri: Uri = url.replacen("http", "ws", 1).parse()?;
        let tcp = TcpStream::connect(uri.authority().context("no address")?.as_str())?;
        tcp.set_read_timeout(Some(TIMEOUT))?;
        tcp.set_write_timeout(Some(TIMEOUT))?;
        let request = ClientRequestBuilder::new(uri).with_sub_protocol("v4.channel.k8s.io");
        let (socket, _) = tungstenite::client(request, tcp)?;
        let unread = HashMap::new();
        Ok(Self { socket, unread })
    }

    pub fn send(&mut self, channel: u8, data: &[u8]) -> Result<()> {
        for chunk in data.chunks(32 << 10) {
            let message = Message::binary([&[channel], chunk].concat());
            self.socket.send(message)?;
        }
        Ok(())
    }

    fn read_until(&mut self, channel: u8, end: impl Fn(&[u8]) -> Option<usize>) -> Result<Vec<u8>> {
        loop {
            let unread = self.unread.entry(channel).or_default();
            if let Some(end) = end(unread) {
                return Ok(unread.drain(..end).collect());
            }
            let message = self.socket.read().with_context(|| {
                let last = &unread[unread.len().saturating_sub(200)..];
                format!("after {:?}", String::from_utf8_lossy(last))
            })?;
            if let Message::Binary(data) = message
                && let Some((channel, data)) = data.split_first()
            {
                self.unread.entry(*channel).or_default().extend(data);
            }
        }
    }

    pub fn read(&mut self, channel: u8, len: usize) -> Result<Vec<u8>> {
        self.read_until(channel, |unread| (unread.len() >= len).then_some(len))
    }

    /// Reads up to the end of `text`.
    pub fn expect(&mut self, channel: u8, text: &str) -> Result<String> {
        let read = self.read_until(channel, |unread| {
            let start = unread
                .windows(text.len())
                .position(|w| w == text.as_bytes())?;
            Some(start + text.len())
        })?;
        Ok(String::from_utf8(read)?)
    }
}
