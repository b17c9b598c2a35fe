//! One connection to the supervisor's socket.

use std::io;
use std::time::Duration;

use serde::Serialize;
use squeezy_protocol::limits::STREAMS;
use squeezy_protocol::supervisor::{Hello, Purpose, Reply};
use squeezy_protocol::{VERSION, frame};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::Semaphore;

use super::driver::{Command, Handle};
use super::lease;
use crate::error::{Error, Result};

pub async fn reply<T: Serialize>(stream: &mut UnixStream, result: Result<T>) -> io::Result<()> {
    let reply: Reply<T> = result.map_err(|error| error.to_string());
    frame::send(stream, &reply).await
}

/// Tells the shims that were waiting for the VM why it did not boot.
pub async fn refuse_waiting(listener: &UnixListener, error: &Error) {
    const PATIENCE: Duration = Duration::from_millis(100);
    while let Ok(Ok((mut stream, _))) = tokio::time::timeout(PATIENCE, listener.accept()).await {
        let _ = tokio::time::timeout(PATIENCE, frame::receive::<Hello>(&mut stream)).await;
        let _ = reply::<()>(&mut stream, Err(error.clone())).await;
    }
}

pub async fn serve(mut stream: UnixStream, driver: Handle) -> io::Result<()> {
    let Hello { version, purpose } = frame::receive(&mut stream).await?;
    if version != VERSION {
        let cause = format!("this supervisor has version {VERSION}, not {version}");
        return reply::<()>(&mut stream, Err(Error::Refused(cause))).await;
    }
    match purpose {
        Purpose::Lease => lease::start(stream, driver).await,
        Purpose::Resume { pod } => lease::resume(stream, &driver, pod).await,
        Purpose::Tunnel => tunnel(stream, &driver).await,
        Purpose::Status => reply(&mut stream, driver.ask(Command::Status).await).await,
        Purpose::Drain => reply(&mut stream, driver.ask(Command::Drain).await).await,
        Purpose::Stop => {
            driver.stop.notify_one();
            std::future::pending().await
        }
    }
}

async fn tunnel(mut stream: UnixStream, driver: &Handle) -> io::Result<()> {
    // One stream more than the mux can carry would end all of them.
    static OPEN: Semaphore = Semaphore::const_new(STREAMS.most);
    let Ok(_permit) = OPEN.try_acquire() else {
        return reply::<()>(&mut stream, Err(STREAMS.into())).await;
    };
    let mut guest = driver.vm.port.open().await?;
    reply(&mut stream, Ok(())).await?;
    let (mut from_shim, mut to_shim) = stream.split();
    let (mut from_guest, mut to_guest) = tokio::io::split(&mut guest);
    // A session never closes one direction alone, so a guest cannot keep a dead shim's tunnel.
    tokio::select! {
        relayed = relay(&mut from_shim, &mut to_guest) => relayed,
        relayed = relay(&mut from_guest, &mut to_shim) => relayed,
    }
}

/// Its buffer is only as large as the traffic has needed, which keeps an idle pod cheap.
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
