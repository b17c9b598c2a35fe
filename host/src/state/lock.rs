//! A lock on a directory, between processes.

use std::fs::{File, TryLockError};
use std::path::Path;
use std::time::Duration;

use crate::error::{Context, Result, within};

/// The lock is held until this is dropped.
pub struct Lock(#[expect(dead_code, reason = "closing it unlocks")] File);

impl Lock {
    pub async fn take(path: &Path, timeout: Duration) -> Result<Self> {
        let doing = format!("lock {}", path.display());
        let dir = File::open(path).context(&doing)?;
        let locked = within(timeout, "the process that has the lock", async {
            loop {
                match dir.try_lock() {
                    Err(TryLockError::WouldBlock) => {}
                    locked => return locked,
                }
                tokio::time::sleep(Duration::from_millis(2)).await;
            }
        });
        let locked = locked.await.map_err(|error| error.during(&doing))?;
        locked.map(|()| Self(dir)).context(&doing)
    }
}
