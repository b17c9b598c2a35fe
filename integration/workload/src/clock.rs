//! The guest's clock.

use std::time::{Duration, SystemTime};

use nix::time::{ClockId, clock_gettime, clock_settime};

use crate::Result;

/// In milliseconds: the time, and when the guest booted by it. Only a step changes the second.
pub fn read() -> Result<String> {
    let uptime = Duration::from(clock_gettime(ClockId::CLOCK_MONOTONIC)?);
    let now = SystemTime::UNIX_EPOCH.elapsed()?;
    Ok(format!(
        "{} {}",
        now.as_millis(),
        (now - uptime).as_millis()
    ))
}

/// Steps it by so many milliseconds.
pub fn shift(millis: i64) -> Result<()> {
    let now = u64::try_from(SystemTime::UNIX_EPOCH.elapsed()?.as_millis())?;
    let time = Duration::from_millis(now.saturating_add_signed(millis));
    Ok(clock_settime(ClockId::CLOCK_REALTIME, time.into())?)
}
