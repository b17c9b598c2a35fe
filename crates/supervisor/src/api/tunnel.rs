//! Relays a shim's tunnel to a new stream on the agent's port.

use std::io;

use squeezy_api::limits::STREAMS;
use squeezy_api::tunnel::{OPEN, OVER_SHARE, RESUME, TOO_MANY};
use squeezy_protocol::mux;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::UnixStream;

use crate::slots::{Refusal, Slots};

/// A slot for each open tunnel. Exceeding the mux's limit on streams would end every stream.
static TUNNELS: Slots = Slots::new(STREAMS.most, 2);

/// Relays one tunnel until it closes. `request` is the shim's first byte: `NEW` or `RESUME`.
pub async fn serve(mut stream: UnixStream, request: u8, port: &mux::Opener) -> io::Result<()> {
    // Each pod has its own shim, so the shim's pid identifies the pod.
    let shim = stream.peer_cred()?.pid().unwrap_or_default().unsigned_abs();
    let slot = match request {
        RESUME => TUNNELS.try_take_any(shim.into()),
        _ => TUNNELS.try_take(shim.into()),
    };
    let _slot = match slot {
        Ok(slot) => slot,
        Err(Refusal::NoneFree) => return stream.write_u8(TOO_MANY).await,
        Err(Refusal::OverShare) => return stream.write_u8(OVER_SHARE).await,
    };
    let mut guest = port.open().await?;
    stream.write_u8(OPEN).await?;
    let (mut from_shim, mut to_shim) = stream.split();
    let (mut from_guest, mut to_guest) = tokio::io::split(&mut guest);
    // Sessions never half-close, so stop when either direction ends. Otherwise a guest could keep a
    // dead shim's tunnel open.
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
