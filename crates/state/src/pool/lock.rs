//! The node's lock, which a process holds to start a supervisor, and to make or remove a VM's directory.

use std::fs::{DirBuilder, File, TryLockError};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use squeezy_error::{Context, Result, within};

use crate::{STATE_DIR, VMS_DIR, read_only};

const TIMEOUT: Duration = Duration::from_secs(60);

/// The guard of the node's lock. Dropping it unlocks.
pub struct Lock(#[expect(dead_code, reason = "closing it unlocks")] File);

pub fn pools_dir() -> PathBuf {
    Path::new(STATE_DIR).join("pools")
}

pub fn vms_dir() -> PathBuf {
    Path::new(STATE_DIR).join(VMS_DIR)
}

/// Makes the state directory if it is missing, and takes the lock.
pub async fn lock() -> Result<Lock> {
    for dir in [vms_dir(), pools_dir(), read_only::dir()] {
        let made = DirBuilder::new().recursive(true).mode(0o700).create(dir);
        made.context(format_args!("make {STATE_DIR}"))?;
    }
    let doing = format!("lock {}", pools_dir().display());
    let dir = File::open(pools_dir()).context(&doing)?;
    let locked = within(TIMEOUT, "the process that has the lock", async {
        loop {
            match dir.try_lock() {
                Err(TryLockError::WouldBlock) => tokio::time::sleep(Duration::from_millis(2)).await,
                locked => return locked,
            }
        }
    });
    locked.await.context(&doing)?.context(&doing)?;
    Ok(Lock(dir))
}
