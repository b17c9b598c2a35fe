//! Length-prefixed JSON messages. Reading a message never consumes a byte after it.

use std::io;

use serde::{Serialize, de::DeserializeOwned};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

const MAX_LEN: u32 = 4 << 20;

fn checked(len: usize) -> io::Result<u32> {
    let fitting = u32::try_from(len).ok().filter(|len| *len <= MAX_LEN);
    fitting.ok_or_else(|| {
        let cause = format!("a message of {len} bytes is over the limit of {MAX_LEN}");
        io::Error::new(io::ErrorKind::InvalidData, cause)
    })
}

pub async fn send<T: Serialize>(to: &mut (impl AsyncWrite + Unpin), message: &T) -> io::Result<()> {
    let body = serde_json::to_vec(message)?;
    let len = checked(body.len())?.to_be_bytes();
    to.write_all(&[&len[..], &body].concat()).await?;
    to.flush().await
}

pub async fn receive<T: DeserializeOwned>(from: &mut (impl AsyncRead + Unpin)) -> io::Result<T> {
    let len = from.read_u32().await? as usize;
    checked(len)?;
    let mut body = vec![0; len];
    from.read_exact(&mut body).await?;
    Ok(serde_json::from_slice(&body)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn leaves_what_follows_unread() {
        let mut wire = Vec::new();
        send(&mut wire, &"hello").await.unwrap();
        wire.extend(b"rest");
        let mut wire = &wire[..];
        assert_eq!(receive::<String>(&mut wire).await.unwrap(), "hello");
        assert_eq!(wire, b"rest");
    }

    #[tokio::test]
    async fn refuses_a_huge_length_before_reading_it() {
        let error = receive::<String>(&mut &[0xff; 4][..]).await.unwrap_err();
        assert!(error.to_string().contains("over the limit"), "{error}");
    }
}
