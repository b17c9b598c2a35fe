//! The port to the host, to which one supervisor after another connects.

mod serial;
mod vsock;

use std::io;
use std::time::Duration;

use squeezy_error::{Context, Result};
use squeezy_protocol::guest::{GREETING, VSOCK_VARIABLE};
use tokio::io::AsyncWriteExt;

use crate::sys::device::Device;

/// How long to wait for a supervisor before ending the VM. A shim starts a new one at once.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(300);
/// The pause after an error, which may be a lack of memory.
const PAUSE: Duration = Duration::from_millis(100);

/// The port's transport, which depends on the VMM.
pub enum Port {
    Serial,
    Vsock(vsock::Listener),
}

impl Port {
    pub fn open() -> Result<Self> {
        if std::env::var(VSOCK_VARIABLE).as_deref() != Ok("true") {
            return Ok(Self::Serial);
        }
        let listener = vsock::Listener::bind().context("listen on vsock");
        listener.map(Self::Vsock)
    }

    /// Waits for the next supervisor, which waits for our greeting before it sends.
    pub async fn connect(&self) -> io::Result<Device> {
        let greet_one = async {
            loop {
                let link = match self {
                    Self::Serial => Ok(serial::connected().await),
                    Self::Vsock(listener) => listener.accept().await,
                };
                match link.and_then(Device::new) {
                    Ok(mut link) => {
                        if link.write_all(GREETING).await.is_ok() {
                            return link;
                        }
                    }
                    Err(_) => tokio::time::sleep(PAUSE).await,
                }
            }
        };
        let greeted = tokio::time::timeout(CONNECT_TIMEOUT, greet_one).await;
        greeted.map_err(|_| io::Error::other(format!("none came in {CONNECT_TIMEOUT:?}")))
    }
}
