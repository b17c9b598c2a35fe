//! A lock on a directory, between processes.

use std::fs::{File, TryLockError};
use std::path::Path;
use std::time::{Duration, Instant};

use crate::error::{Context, Result};

pub struct Lock(#[expect(dead_code, reason = "closing it unlocks")] File);

impl Lock {
    pub async fn take(dir: &Path, timeout: Duration) -> Result<Self> {
        let doing = format!("lock {}", dir.display());
        let (dir, start) = (File::open(dir).context(&doing)?, Instant::now());
        loop {
            match dir.try_lock() {
                Err(TryLockError::WouldBlock) if start.elapsed() < timeout => {
                    tokio::time::sleep(Duration::from_millis(2)).await;
                }
                locked => return locked.map(|()| Self(dir)).context(&doing),
            }
        }
    }
}
