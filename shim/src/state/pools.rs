//! How a shim finds its pool's supervisor, or starts one.
//!
//! A new supervisor is given its listening socket, so a connection waits in the queue until the
//! VM is up, and no lock is held meanwhile.

use std::fs::{self, DirBuilder};
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::time::Duration;

use sha2::{Digest, Sha256};
use squeezy_protocol::VERSION;
use squeezy_protocol::supervisor::{IDENTITY, SOCKET_NAME, STATE_DIR, VMS_DIR};
use tokio::net::UnixStream;

use super::lock::Lock;
use super::{Identity, VmDir};
use crate::error::{Context, Error, Result, log_failure};
use crate::supervisor;

const LOCK_TIMEOUT: Duration = Duration::from_secs(60);

fn pools_dir() -> PathBuf {
    Path::new(STATE_DIR).join("pools")
}

fn vms_dir() -> PathBuf {
    Path::new(STATE_DIR).join(VMS_DIR)
}

fn link_of(identity: &Identity) -> Result<PathBuf> {
    let json = serde_json::to_vec(identity).context("describe the VM")?;
    Ok(pools_dir().join(&format!("{:x}", Sha256::digest(json))[..32]))
}

/// Held to start a supervisor, and to make or remove a VM's directory.
async fn lock() -> Result<Lock> {
    let mut private = DirBuilder::new();
    private.recursive(true).mode(0o700);
    let made = private
        .create(vms_dir())
        .and_then(|()| private.create(pools_dir()));
    made.context(format_args!("make {STATE_DIR}"))?;
    Lock::take(&pools_dir(), LOCK_TIMEOUT).await
}

impl VmDir {
    pub async fn connect_or_start(identity: &Identity) -> Result<(Self, UnixStream)> {
        let link = link_of(identity)?;
        let lock = lock().await?;
        if let Ok(dir) = fs::read_link(&link).map(Self) {
            match dir.connect_or_replace(&lock).await? {
                Some(stream) => return Ok((dir, stream)),
                None => fs::remove_file(&link).context("remove a dead VM's link")?,
            }
        }
        // Nobody else would notice the death of an empty VM's supervisor.
        for entry in fs::read_dir(vms_dir()).context("list the VMs")?.flatten() {
            log_failure(Self(entry.path()).connect_or_replace(&lock).await);
        }

        identity.plan.check_files()?;
        let dir = tempfile::Builder::new()
            .prefix("")
            .permissions(fs::Permissions::from_mode(0o700))
            .tempdir_in(vms_dir());
        let dir = Self(dir.context("make the VM's directory")?.keep());
        let started = async {
            dir.save(IDENTITY, identity)?;
            std::os::unix::fs::symlink(&dir.0, &link).context("link the pool to its VM")?;
            dir.start_supervisor(&lock).await
        };
        let stream = started.await.inspect_err(|_| log_failure(dir.remove()))?;
        Ok((dir, stream))
    }

    /// Replaces the supervisor if it has died. If the VM has gone, the error says why.
    pub async fn connect(&self) -> Result<UnixStream> {
        if let Ok(stream) = UnixStream::connect(self.file(SOCKET_NAME)).await {
            return Ok(stream);
        }
        let stream = self.connect_or_replace(&lock().await?).await?;
        stream.ok_or_else(|| self.explain(Error::Failed("lost the VM".into())))
    }

    /// `None` if the VM has gone, or is of a version that this program cannot supervise.
    async fn connect_or_replace(&self, lock: &Lock) -> Result<Option<UnixStream>> {
        use ErrorKind::{ConnectionRefused, NotFound};
        match UnixStream::connect(self.file(SOCKET_NAME)).await {
            Err(error) if matches!(error.kind(), ConnectionRefused | NotFound) => {}
            stream => return stream.map(Some).context("connect to the supervisor"),
        }
        match self.load::<serde_json::Value>(IDENTITY)? {
            Some(identity) if identity["version"] == VERSION => {
                log::warn!("replacing the dead supervisor of VM {}", self.name());
                self.start_supervisor(lock).await.map(Some)
            }
            None if self.0.exists() => self.remove().map(|()| None),
            _ => Ok(None),
        }
    }

    async fn start_supervisor(&self, _: &Lock) -> Result<UnixStream> {
        let socket = self.file(SOCKET_NAME);
        let _ = fs::remove_file(&socket);
        let listener = UnixListener::bind(&socket).context("listen for shims")?;
        let stream = UnixStream::connect(&socket).await;
        supervisor::start(self, listener)?;
        stream.context("connect to the supervisor")
    }

    /// From now on, the pool's pods start another VM.
    pub async fn leave_pool(&self, identity: &Identity) -> Result<()> {
        self.unlink(identity, &lock().await?)
    }

    fn unlink(&self, identity: &Identity, _: &Lock) -> Result<()> {
        if self.is_in_pool(identity) {
            fs::remove_file(link_of(identity)?).context("remove the pool's link")?;
        }
        Ok(())
    }

    pub fn is_in_pool(&self, identity: &Identity) -> bool {
        link_of(identity).is_ok_and(|link| fs::read_link(link).is_ok_and(|target| target == self.0))
    }

    /// For when the VM has stopped.
    pub async fn retire(&self, identity: &Identity) -> Result<()> {
        let lock = lock().await?;
        self.unlink(identity, &lock)?;
        self.remove()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A `vm.json` as the first release wrote it.
    const RELEASED: &str = concat!(
        r#"{"version":1,"pool":{"namespace":"default","kubernetes_namespace":null,"split":null},"#,
        r#""plan":{"shared_memory":301989888,"partition_memory":771751936,"cpus":2,"#,
        r#""idle":{"secs":120,"nanos":0},"patience":{"secs":60,"nanos":0},"#,
        r#""cgroup_driver":"cgroupfs","emulated":true,"qemu":"/q","virtiofsd":"/v","#,
        r#""kernel":"/k","initrd":"/i"}}"#
    );

    #[test]
    fn a_released_vm_keeps_its_link_and_gets_no_new_pod() {
        let old: Identity = serde_json::from_str(RELEASED).unwrap();
        assert_eq!(serde_json::to_string(&old).unwrap(), RELEASED);
        let new = Identity::new(old.pool.clone(), old.plan.clone());
        assert_ne!(link_of(&new), link_of(&old));
    }
}
