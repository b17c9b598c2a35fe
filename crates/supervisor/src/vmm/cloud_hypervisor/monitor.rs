//! Controls a running Cloud Hypervisor.

use std::fs;
use std::io;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use squeezy_error::{Context, Result};
use squeezy_protocol::guest::VSOCK_PORT;
use squeezy_state::{VMM_SOCKET_DIR, VmDir};
use squeezy_util::Size;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;

use super::api::Api;
use crate::vmm::{AGENT_SOCKET, MONITOR_SOCKET, Monitor};

/// Cloud Hypervisor puts no guest RAM between these two addresses.
const HOLE: (Size, Size) = (Size::mib(3 << 10), Size::mib(4 << 10));
const REGION_ALIGNMENT: Size = Size::mib(128);
/// The longest reply to a vsock `CONNECT`, which is a line such as `OK 1073741824`.
const LONGEST_LINE: usize = 32;

pub struct Running {
    api: Api,
    agent_socket: PathBuf,
    partitions_address: u64,
}

/// Sleeps between two attempts, for longer as the time since `start` grows.
async fn pause(start: Instant) {
    let (least, most) = (Duration::from_millis(5), Duration::from_millis(200));
    tokio::time::sleep((start.elapsed() / 50).clamp(least, most)).await;
}

/// Moves the agent's socket out of the VMM's socket directory, and removes the directory. The VMM
/// can then neither replace the socket nor make a file, which it would need to reboot a guest.
fn take_socket(socket_dir: &Path, socket: &Path) -> io::Result<()> {
    if !socket.exists() {
        fs::rename(socket_dir.join(AGENT_SOCKET), socket)?;
    }
    if socket_dir.exists() {
        fs::remove_dir(socket_dir)?;
    }
    match socket.symlink_metadata()?.file_type().is_socket() {
        true => Ok(()),
        false => Err(io::Error::other("it is not a socket")),
    }
}

/// The virtio-mem region's address: after the boot memory, above the hole. The API omits it.
fn region_address(boot_memory: Size) -> Size {
    (HOLE.1 + (boot_memory - HOLE.0)).round_up(REGION_ALIGNMENT)
}

/// Fails if nothing in the guest listens yet.
async fn dial(socket: &Path) -> io::Result<UnixStream> {
    let mut stream = UnixStream::connect(socket).await?;
    let request = format!("CONNECT {VSOCK_PORT}\n");
    stream.write_all(request.as_bytes()).await?;
    // A byte at a time, since the agent's greeting follows.
    for _ in 0..LONGEST_LINE {
        if stream.read_u8().await? == b'\n' {
            return Ok(stream);
        }
    }
    Err(io::ErrorKind::InvalidData.into())
}

impl Running {
    /// Waits until the VMM is running the VM. If it never does, the boot's timeout cancels this.
    pub async fn connect(dir: &VmDir) -> Result<Self> {
        let (api, start) = (Api::new(dir.file(MONITOR_SOCKET)), Instant::now());
        let info = loop {
            match api.info().await {
                Ok(info) if info.is_running() => break info,
                _ => pause(start).await,
            }
        };
        let agent_socket = dir.file(AGENT_SOCKET);
        take_socket(&dir.file(VMM_SOCKET_DIR), &agent_socket).context("take the agent's socket")?;
        Ok(Self {
            api,
            agent_socket,
            partitions_address: region_address(info.boot_memory()).bytes(),
        })
    }
}

#[async_trait]
impl Monitor for Running {
    async fn connect_to_agent(&self) -> Result<UnixStream> {
        let start = Instant::now();
        loop {
            match dial(&self.agent_socket).await {
                Ok(stream) => return Ok(stream),
                Err(_) => pause(start).await,
            }
        }
    }

    async fn grant(&self, size: Size) -> Result<()> {
        self.api.grant(size).await
    }

    async fn granted(&self) -> Result<Size> {
        Ok(self.api.info().await?.granted())
    }

    async fn plugged(&self) -> Result<Size> {
        Ok(self.api.info().await?.plugged())
    }

    async fn partitions_address(&self) -> Result<u64> {
        Ok(self.partitions_address)
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixListener;

    use super::*;

    #[test]
    fn the_region_follows_the_boot_memory_above_the_hole() {
        let addresses = [128, 3072, 3074, 8192].map(|mib| region_address(Size::mib(mib)));
        assert_eq!(addresses, [4096, 4096, 4224, 9216].map(Size::mib));
    }

    #[test]
    fn each_supervisor_gets_the_socket_and_none_follows_a_link() {
        for is_link in [false, true] {
            let dir = tempfile::tempdir().unwrap();
            let [socket_dir, socket, other] =
                [VMM_SOCKET_DIR, AGENT_SOCKET, "other"].map(|name| dir.path().join(name));
            fs::create_dir(&socket_dir).unwrap();
            let _listener = UnixListener::bind(&other).unwrap();
            match is_link {
                true => std::os::unix::fs::symlink(&other, socket_dir.join(AGENT_SOCKET)).unwrap(),
                false => fs::rename(&other, socket_dir.join(AGENT_SOCKET)).unwrap(),
            }
            for _ in 0..2 {
                assert_eq!(take_socket(&socket_dir, &socket).is_err(), is_link);
                assert!(!socket_dir.exists());
            }
        }
    }
}
