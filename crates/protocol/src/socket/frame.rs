//! The frames of a socket's stream. Each is a kind and a `u32`, and a message's bytes follow.

use std::io;

use tokio::io::{AsyncRead, AsyncReadExt};

/// The largest message. With its default settings, Linux allows none as large.
pub const MAX_MESSAGE: usize = 512 << 10;

#[derive(Debug, PartialEq)]
pub enum Frame {
    /// A message, or a piece of a byte stream.
    Data(Vec<u8>),
    /// No more data follows.
    End,
    /// This much of the window is free again.
    Delivered(u32),
    /// Nobody reads the sender's socket any more.
    Deaf,
}

pub fn checked(len: usize) -> io::Result<u32> {
    let fitting = u32::try_from(len).ok().filter(|_| len <= MAX_MESSAGE);
    let cause = || format!("a message of {len} bytes is over the limit of {MAX_MESSAGE}");
    fitting.ok_or_else(|| io::Error::other(cause()))
}

impl Frame {
    pub fn encode(&self) -> io::Result<Vec<u8>> {
        let (kind, number, data) = match self {
            Self::Data(data) => (0, checked(data.len())?, &data[..]),
            Self::End => (1, 0, &[][..]),
            Self::Delivered(bytes) => (2, *bytes, &[][..]),
            Self::Deaf => (3, 0, &[][..]),
        };
        Ok([&[kind][..], &number.to_be_bytes(), data].concat())
    }

    /// Reads the next frame, or `None` at the stream's end.
    pub async fn read(from: &mut (impl AsyncRead + Unpin)) -> io::Result<Option<Self>> {
        let mut header = [0; 5];
        if from.read_exact(&mut header).await.is_err() {
            return Ok(None);
        }
        let [kind, number @ ..] = header;
        Ok(match (kind, u32::from_be_bytes(number)) {
            (0, len) => {
                let mut data = vec![0; checked(len as usize)? as usize];
                let read = from.read_exact(&mut data).await;
                read.ok().map(|_| Self::Data(data))
            }
            (1, _) => Some(Self::End),
            (2, bytes) => Some(Self::Delivered(bytes)),
            (3, _) => Some(Self::Deaf),
            _ => return Err(io::Error::other("a frame of an unknown kind")),
        })
    }
}
