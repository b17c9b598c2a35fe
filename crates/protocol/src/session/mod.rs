//! A stream between a shim and the agent that outlives the supervisor which relays it.
//!
//! Each side buffers what it has sent until the peer acknowledges its delivery. On a new transport,
//! each side first sends the position that it has delivered, and the peer resumes from there.
//!
//! A frame's header is a kind and a number. Positions count bytes, and the end counts as one more.

use std::collections::HashMap;
use std::io;

use bytes::{Buf, BufMut, BytesMut};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, DuplexStream};
use tokio::sync::mpsc;

const HEADER: usize = 9;
/// The number is the length of the bytes that follow.
const DATA: u8 = 0;
const END: u8 = 1;
/// The number is the position that has been delivered.
const DELIVERED: u8 = 2;
/// Nothing more will be read or sent.
const RESET: u8 = 3;

const CHUNK: usize = 32 << 10;
const WINDOW: usize = 256 << 10;
/// An idle stream needs no more than this of each buffer.
const FIRST_READ: usize = 1 << 10;

pub struct Session {
    local: DuplexStream,
    state: State,
}

/// The part of a session that outlasts a transport.
#[derive(Default)]
struct State {
    /// What has been read from the local end, from position `confirmed` on.
    kept: BytesMut,
    confirmed: u64,
    local_ended: bool,
    end_confirmed: bool,
    delivered: u64,
    peer_ended: bool,
    /// The local end has gone, so what arrives is dropped.
    local_gone: bool,
    frames_heard: u64,
}

/// The part of a session that is dropped with its transport.
#[derive(Default)]
struct Wire {
    inbox: BytesMut,
    /// How many bytes of the present data frame have yet to arrive.
    payload_left: u64,
    outbox: BytesMut,
    /// The position that has been sent, or `None` until the peer has said where to resume.
    sent: Option<u64>,
    acked: u64,
    closing: bool,
}

fn put(outbox: &mut BytesMut, kind: u8, number: u64) {
    outbox.put_u8(kind);
    outbox.put_u64(number);
}

fn at_most(len: usize, limit: u64) -> usize {
    usize::try_from(limit).map_or(len, |limit| len.min(limit))
}

impl State {
    /// The position after the last byte that has been read.
    fn produced(&self) -> u64 {
        self.confirmed + self.kept.len() as u64
    }

    /// Handles the next frame header. Returns false to end the session, on a reset or a bad frame.
    fn handle_frame(&mut self, wire: &mut Wire) -> bool {
        let (kind, number) = (wire.inbox.get_u8(), wire.inbox.get_u64());
        self.frames_heard += 1;
        match kind {
            DATA if !self.peer_ended => wire.payload_left = number,
            END if !self.peer_ended => {
                self.peer_ended = true;
                self.delivered += 1;
            }
            DELIVERED => {
                let most = self.produced() + u64::from(self.local_ended);
                if !(self.confirmed..=wire.sent.unwrap_or(most).min(most)).contains(&number) {
                    return false;
                }
                if number > self.produced() {
                    wire.sent = Some(number);
                    self.confirmed = self.produced();
                    self.kept = BytesMut::new();
                    self.end_confirmed = true;
                    return true;
                }
                let done = at_most(self.kept.len(), number - self.confirmed);
                self.kept.advance(done);
                self.confirmed = number;
                wire.sent.get_or_insert(number);
            }
            _ => return false,
        }
        true
    }

    /// Fills an empty outbox with the frames that are due.
    fn fill_outbox(&self, wire: &mut Wire) {
        let unacked = self.delivered - wire.acked;
        if unacked >= CHUNK as u64 || (unacked > 0 && self.peer_ended) {
            put(&mut wire.outbox, DELIVERED, self.delivered);
            wire.acked = self.delivered;
        }
        match wire.sent {
            Some(sent) if sent < self.produced() => {
                let unsent = &self.kept[at_most(self.kept.len(), sent - self.confirmed)..];
                let chunk = &unsent[..unsent.len().min(CHUNK)];
                put(&mut wire.outbox, DATA, chunk.len() as u64);
                wire.outbox.put(chunk);
                wire.sent = Some(sent + chunk.len() as u64);
            }
            Some(sent) if sent == self.produced() && self.local_ended => {
                put(&mut wire.outbox, END, 0);
                wire.sent = Some(sent + 1);
            }
            _ if self.end_confirmed && (self.peer_ended || self.local_gone) => {
                if !self.peer_ended {
                    put(&mut wire.outbox, RESET, 0);
                }
                wire.closing = true;
            }
            _ => {}
        }
    }
}

impl Session {
    /// Makes a session, and the stream by which this side uses it.
    pub fn new() -> (Self, DuplexStream) {
        let (local, theirs) = tokio::io::duplex(CHUNK);
        let state = State::default();
        (Self { local, state }, theirs)
    }

    /// How many frames have come from the peer.
    pub fn frames_heard(&self) -> u64 {
        self.state.frames_heard
    }

    /// Returns `Ok` when the session is over. After an error, or if it is cancelled, it can be
    /// run again on another transport. A transport must need no flushing.
    pub async fn run(&mut self, transport: impl AsyncRead + AsyncWrite) -> io::Result<()> {
        let (mut reader, mut writer) = tokio::io::split(transport);
        let (mut from_local, mut to_local) = tokio::io::split(&mut self.local);
        let state = &mut self.state;
        let mut wire = Wire {
            sent: (state.produced() == 0 && !state.local_ended).then_some(0),
            acked: state.delivered,
            ..Wire::default()
        };
        put(&mut wire.outbox, DELIVERED, state.delivered);
        loop {
            while wire.payload_left == 0 && wire.inbox.len() >= HEADER {
                if !state.handle_frame(&mut wire) {
                    return Ok(());
                }
                if state.peer_ended {
                    to_local.shutdown().await?;
                }
            }
            if wire.outbox.is_empty() {
                state.fill_outbox(&mut wire);
            }
            if wire.closing {
                writer.write_all(&wire.outbox).await?;
                return writer.shutdown().await;
            }

            let payload = at_most(wire.inbox.len(), wire.payload_left);
            let wanted = at_most(CHUNK, wire.payload_left).max(FIRST_READ);
            if payload == 0 {
                wire.inbox.reserve(wanted);
            }
            let has_room = !state.local_ended && state.kept.len() < WINDOW;
            if has_room {
                let more = state.kept.len().clamp(FIRST_READ, CHUNK);
                state.kept.reserve(more);
            }
            let inbox = &mut wire.inbox;
            let receive = async {
                match payload {
                    0 if reader.read_buf(inbox).await? == 0 => {
                        Err(io::ErrorKind::UnexpectedEof.into())
                    }
                    0 => io::Result::Ok(Some(0)),
                    _ => Ok(to_local.write(&inbox[..payload]).await.ok()),
                }
            };
            tokio::select! {
                biased;
                read = from_local.read_buf(&mut state.kept), if has_room => {
                    state.local_ended = read? == 0;
                }
                written = writer.write_buf(&mut wire.outbox), if !wire.outbox.is_empty() => {
                    if written? == 0 {
                        return Err(io::ErrorKind::WriteZero.into());
                    }
                }
                taken = receive => {
                    let taken = taken?;
                    state.local_gone |= taken.is_none();
                    let taken = taken.unwrap_or(payload);
                    wire.inbox.advance(taken);
                    wire.payload_left -= taken as u64;
                    state.delivered += taken as u64;
                }
            }
        }
    }
}

/// The agent's table of a pod's sessions, by number. A session that has lost its transport waits
/// for a new one until the table is cleared.
pub struct Sessions<T>(Mutex<HashMap<u64, mpsc::UnboundedSender<T>>>);

impl<T> Default for Sessions<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

/// Tells the peer that its session is over.
pub async fn refuse(mut transport: impl AsyncWrite + Unpin) -> io::Result<()> {
    let mut frame = BytesMut::new();
    put(&mut frame, RESET, 0);
    transport.write_all(&frame).await?;
    transport.shutdown().await
}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> Sessions<T> {
    /// Gives a session a transport, and returns the local end if the session is new. An unknown
    /// session is refused if the peer has `heard` from it before.
    pub fn attach(&self, number: u64, heard: bool, mut transport: T) -> Option<DuplexStream> {
        let mut table = self.0.lock();
        table.retain(|_, session| !session.is_closed());
        if let Some(session) = table.get(&number) {
            let _ = session.send(transport);
            return None;
        }
        if heard {
            tokio::spawn(refuse(transport));
            return None;
        }
        let (sender, mut transports) = mpsc::unbounded_channel();
        table.insert(number, sender);
        let (mut session, local) = Session::new();
        tokio::spawn(async move {
            loop {
                transport = tokio::select! {
                    Ok(()) = session.run(transport) => return None::<()>,
                    next = transports.recv() => next?,
                };
            }
        });
        Some(local)
    }

    pub fn clear(&self) {
        self.0.lock().clear();
    }
}

#[cfg(test)]
mod tests;
