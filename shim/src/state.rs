//! `/run/squeezy`: how a shim finds its pool's VM, or starts one.
//!
//! ```text
//! pools/KEY                     a link to vms/NAME. KEY hashes its [`Identity`]
//! vms/NAME/vm.json              an [`Identity`]
//! vms/NAME/supervisor.sock
//! vms/NAME/{supervisor,console}.log
//! vms/NAME/{images,volumes}     mount points of what the guest may see
//! ```

use std::fs::{self, DirBuilder, File};
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

use nix::mount::{MntFlags, umount2};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use squeezy_protocol::guest::Share;
use squeezy_protocol::supervisor::{Pool, SOCKET_NAME, STATE_DIR, VMS_DIR};
use tokio::net::UnixStream;

use crate::config::VmPlan;
use crate::error::{Context, Result, log_failure};

const IDENTITY_NAME: &str = "vm.json";

/// Pods share a VM if all of this is equal. So after a change to the config or the protocol,
/// new pods get a new VM while the old one drains.
#[derive(Serialize, Deserialize)]
pub struct Identity {
    pub version: u32,
    pub pool: Pool,
    pub plan: VmPlan,
}

impl Identity {
    fn json(&self) -> Result<Vec<u8>> {
        serde_json::to_vec_pretty(self).context("describe the VM")
    }

    fn link(&self) -> Result<PathBuf> {
        let hash = format!("{:x}", Sha256::digest(self.json()?));
        Ok(pools_dir().join(&hash[..32]))
    }
}

fn pools_dir() -> PathBuf {
    Path::new(STATE_DIR).join("pools")
}

/// Held only to look at a link and change it, and never across a boot.
async fn lock_pools() -> Result<File> {
    let locked = tokio::task::spawn_blocking(|| {
        let mut private = DirBuilder::new();
        private.recursive(true).mode(0o700);
        private.create(Path::new(STATE_DIR).join(VMS_DIR))?;
        private.create(pools_dir())?;
        let dir = File::open(pools_dir())?;
        dir.lock().map(|()| dir)
    });
    let doing = format!("lock {STATE_DIR}");
    locked.await.context(&doing)?.context(&doing)
}

#[derive(Clone)]
pub struct VmDir(PathBuf);

impl VmDir {
    /// Connects to the pool's supervisor. If there is none, `start` is given the listening
    /// socket of a new one, and the connection waits in its queue until the VM has booted.
    pub async fn connect_or_start(
        identity: &Identity,
        start: impl FnOnce(&Self, UnixListener) -> Result<()>,
    ) -> Result<(Self, UnixStream)> {
        let link = identity.link()?;
        let _lock = lock_pools().await?;
        if let Ok(dir) = fs::read_link(&link).map(Self) {
            match UnixStream::connect(dir.socket()).await {
                Ok(stream) => return Ok((dir, stream)),
                Err(e)
                    if matches!(e.kind(), ErrorKind::ConnectionRefused | ErrorKind::NotFound) =>
                {
                    log::warn!("the supervisor of pool {} has died", identity.pool);
                    fs::remove_file(&link).context("remove a dead VM's link")?;
                    log_failure(dir.remove());
                }
                Err(error) => return Err(error).context("connect to the supervisor"),
            }
        }

        identity.plan.check_files()?;
        let dir = tempfile::Builder::new()
            .prefix("")
            .permissions(fs::Permissions::from_mode(0o700))
            .tempdir_in(Path::new(STATE_DIR).join(VMS_DIR));
        let dir = Self(dir.context("make the VM's directory")?.keep());
        let started = async {
            fs::write(dir.file(IDENTITY_NAME), identity.json()?).context("write vm.json")?;
            let listener = UnixListener::bind(dir.socket()).context("listen for shims")?;
            let stream = dir.connect().await?;
            start(&dir, listener)?;
            std::os::unix::fs::symlink(&dir.0, &link).context("link the pool to its VM")?;
            Ok(stream)
        };
        let stream = started.await.inspect_err(|_| log_failure(dir.remove()))?;
        Ok((dir, stream))
    }

    /// The supervisor runs in its VM's directory.
    pub fn current() -> Result<Self> {
        let dir = std::env::current_dir().context("find the VM's directory")?;
        Ok(Self(dir))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    fn socket(&self) -> PathBuf {
        self.file(SOCKET_NAME)
    }

    pub async fn connect(&self) -> Result<UnixStream> {
        let stream = UnixStream::connect(self.socket()).await;
        stream.context("connect to the supervisor")
    }

    pub fn identity(&self) -> Result<Identity> {
        let json = fs::read(self.file(IDENTITY_NAME)).context("read vm.json")?;
        serde_json::from_slice(&json).context("read vm.json")
    }

    /// From now on, the pool's pods start another VM.
    pub async fn retire(&self, identity: &Identity) -> Result<()> {
        let link = identity.link()?;
        let _lock = lock_pools().await?;
        if fs::read_link(&link).is_ok_and(|target| target == self.0) {
            fs::remove_file(link).context("remove the pool's link")?;
        }
        Ok(())
    }

    /// Never recursive: below the shares are users' own files.
    pub fn remove(&self) -> Result<()> {
        let doing = format!("remove {}", self.0.display());
        for share in Share::ALL {
            let path = self.file(share.tag());
            let _ = umount2(&path, MntFlags::MNT_DETACH | MntFlags::UMOUNT_NOFOLLOW);
            let _ = fs::remove_dir(path);
        }
        for entry in fs::read_dir(&self.0).context(&doing)? {
            let removed = entry.and_then(|entry| fs::remove_file(entry.path()));
            removed.context(&doing)?;
        }
        fs::remove_dir(&self.0).context(&doing)
    }
}
