//! The guest's clock, which follows the host's. With pods running, it is slewed unless far off.

use std::time::{Duration, SystemTime};

use nix::errno::Errno;
use nix::time::{ClockId, clock_settime};
use parking_lot::Mutex;
use squeezy_error::{Context, Result};
use squeezy_logging::{log_failure, root};
use tokio::task::JoinHandle;

/// The microseconds that the clock gains at each of a second's hundred ticks.
const TICK: i64 = 10_000;
/// The most that the kernel lets a tick differ from `TICK`: a tenth.
const MAX_SKEW: i64 = 1_000;
/// A slew aims to take this many nanoseconds, so that it ends before the host's next check.
const SLEW_NANOS: i64 = 5_000_000_000;
/// A clock that is further behind than a slew of that length can make up is stepped.
const MAX_BEHIND: i64 = SLEW_NANOS / TICK * MAX_SKEW;
/// A clock that is further ahead than this is stepped too, since drift does not explain that.
const MAX_AHEAD: i64 = 5_000_000_000;

pub fn now() -> Result<Duration> {
    SystemTime::UNIX_EPOCH.elapsed().context("read the clock")
}

/// Moves the clock by `nanos`, in place of any correction that is under way.
pub fn correct(nanos: i64, has_pods: bool) -> Result<()> {
    static SLEWING: Mutex<Option<JoinHandle<()>>> = Mutex::new(None);
    let mut slewing = SLEWING.lock();
    if let Some(earlier) = slewing.take() {
        earlier.abort();
    }
    if !(-MAX_AHEAD..=MAX_BEHIND).contains(&nanos) || !has_pods {
        return set_tick(TICK).and_then(|()| step(nanos));
    }
    let (tick, time) = slew(nanos);
    set_tick(tick)?;
    *slewing = Some(tokio::spawn(async move {
        tokio::time::sleep(time).await;
        log_failure(&root(), set_tick(TICK));
    }));
    Ok(())
}

fn step(nanos: i64) -> Result<()> {
    let size = Duration::from_nanos(nanos.unsigned_abs());
    let time = match nanos {
        ..0 => now()?.saturating_sub(size),
        _ => now()? + size,
    };
    clock_settime(ClockId::CLOCK_REALTIME, time.into()).context("set the clock")
}

/// The tick that moves the clock by `nanos`, and how long that takes by the clock itself.
fn slew(nanos: i64) -> (i64, Duration) {
    let skew = (nanos.saturating_abs() / (SLEW_NANOS / TICK) + 1).min(MAX_SKEW);
    let tick = TICK + skew * nanos.signum();
    let time = (nanos.saturating_abs() / skew).saturating_mul(tick);
    (tick, Duration::from_nanos(time.unsigned_abs()))
}

fn set_tick(tick: i64) -> Result<()> {
    // SAFETY: the structure has only integers, for which zero is valid.
    let mut request: libc::timex = unsafe { std::mem::zeroed() };
    (request.modes, request.tick) = (libc::ADJ_TICK, tick);
    // SAFETY: the call reads and writes only the structure.
    let result = unsafe { libc::adjtimex(&raw mut request) };
    (Errno::result(result).map(drop)).context("set the clock's speed")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slew_moves_the_clock_by_what_was_asked() {
        for nanos in [0, 1, 2_500_000, -2_500_000, MAX_BEHIND, -3_600_000_000_000] {
            let (tick, time) = slew(nanos);
            assert!((TICK - MAX_SKEW..=TICK + MAX_SKEW).contains(&tick));
            let shown = i128::try_from(time.as_nanos()).unwrap();
            let gained = shown - shown * i128::from(TICK) / i128::from(tick);
            assert!(gained.abs_diff(nanos.into()) <= 1000, "{nanos}: {gained}");
            assert!(nanos < -MAX_BEHIND || time < Duration::from_secs(6));
        }
        assert_eq!(slew(i64::MIN).0, TICK - MAX_SKEW);
    }
}
