//! Streams from a shim to the agent. Each is a session, which outlasts the tunnels that carry it.

use slog::Logger;
use squeezy_error::{Context, Error, Result};
use squeezy_logging::log_failure;
use squeezy_protocol::frame;
use squeezy_protocol::guest::StreamKind;
use squeezy_protocol::session::Session;
use squeezy_state::VmDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::net::UnixStream;

use super::connection::{Retries, lost};
use crate::limits::STREAMS;
use crate::tunnel::{NEW, OPEN, OVER_SHARE, RESUME, TOO_MANY};

/// Turns a new connection to a supervisor into a [tunnel](crate::tunnel).
pub async fn open_tunnel(mut stream: UnixStream, request: u8) -> Result<UnixStream> {
    stream.write_u8(request).await.map_err(|_| lost())?;
    match stream.read_u8().await {
        Ok(OPEN) => Ok(stream),
        Ok(TOO_MANY) => Err(Error::Refused(STREAMS.to_string())),
        Ok(OVER_SHARE) => Err(Error::Refused(format!(
            "the pod has its share of open streams, which is half as many as are free: {STREAMS}"
        ))),
        _ => Err(lost()),
    }
}

/// Starts a pod's session with this number, and returns its local end. There is no timeout.
pub async fn open_session(
    dir: &VmDir,
    pod: u64,
    number: u64,
    log: &Logger,
) -> Result<DuplexStream> {
    let open = |stream| open_tunnel(stream, NEW);
    let tunnel = Retries::default().connect(dir, open).await?;
    let (session, local) = Session::new();
    let (dir, log) = (dir.clone(), log.clone());
    // However this task ends, the reader of `local` sees the end of the stream.
    tokio::spawn(async move {
        let carried = carry(session, tunnel, &dir, (pod, number)).await;
        log_failure(&log, carried.context("resume a stream"));
    });
    Ok(local)
}

/// Runs a session to its end, and opens a new tunnel whenever a supervisor has died.
async fn carry(
    mut session: Session,
    mut tunnel: UnixStream,
    dir: &VmDir,
    (pod, number): (u64, u64),
) -> Result<()> {
    let mut retries = Retries::default();
    loop {
        let before = session.frames_heard();
        let heard = before > 0;
        let kind = StreamKind::Session { pod, number, heard };
        if frame::send(&mut tunnel, &kind).await.is_ok() && session.run(tunnel).await.is_ok() {
            return Ok(());
        }
        if session.frames_heard() > before {
            retries = Retries::default();
        }
        retries.next().await;
        let resume = |stream| open_tunnel(stream, RESUME);
        tunnel = retries.connect(dir, resume).await?;
    }
}
