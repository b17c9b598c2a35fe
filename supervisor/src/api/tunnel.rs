//! Relays a shim's tunnel to a new stream on the agent's port.

use std::io;

use squeezy_host::api::tunnel::{OPEN, TOO_MANY};
use squeezy_host::limits::STREAMS;
use squeezy_protocol::mux;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::UnixStream;
use tokio::sync::Semaphore;

/// A permit for each open tunnel. One stream more than the mux can carry would end all of them.
static PERMITS: Semaphore = Semaphore::const_new(STREAMS.most);

pub async fn serve(mut stream: UnixStream, port: &mux::Opener) -> io::Result<()> {
    let Ok(_permit) = PERMITS.try_acquire() else {
        return stream.write_u8(TOO_MANY).await;
    };
    let mut guest = port.open().await?;
    stream.write_u8(OPEN).await?;
    let (mut from_shim, mut to_shim) = stream.split();
    let (mut from_guest, mut to_guest) = tokio::io::split(&mut guest);
    // A session never closes one direction alone, so a guest cannot keep a dead shim's tunnel.
    tokio::select! {
        relayed = relay(&mut from_shim, &mut to_guest) => relayed,
        relayed = relay(&mut from_guest, &mut to_shim) => relayed,
    }
}

/// Copies one way. The buffer is only as large as the traffic has needed, to keep idle pods cheap.
async fn relay(
    from: &mut (impl AsyncRead + Unpin),
    to: &mut (impl AsyncWrite + Unpin),
) -> io::Result<()> {
    let mut chunk = Vec::with_capacity(512);
    while from.read_buf(&mut chunk).await? > 0 {
        to.write_all(&chunk).await?;
        let wanted = (2 * chunk.len()).min(32 << 10);
        chunk.clear();
        chunk.reserve_exact(wanted);
    }
    to.shutdown().await
}
