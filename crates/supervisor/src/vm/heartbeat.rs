//! The heartbeat: polls the guest's clock, to keep it in step with the host's and to detect a hang.

use std::time::{Duration, Instant, SystemTime};

use squeezy_api::agent::{self, context};
use squeezy_error::{Context, Error, Result};
use squeezy_logging::{log_failure, root};
use squeezy_protocol::agent::{AgentClient, Clock, ClockStep, Empty};

const PERIOD: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_secs(1);
/// The guest's clock is left alone if it is this near to the host's.
const TOLERANCE: Duration = Duration::from_millis(1);

/// The correction to the guest's clock in nanoseconds, unless the round trip explains the offset.
fn step(clock: &Clock, asked: Duration, round_trip: Duration) -> Option<i64> {
    let guest = Duration::from_nanos(clock.unix_nanos);
    let host = asked + round_trip / 2;
    if host.abs_diff(guest) <= round_trip / 2 + TOLERANCE {
        return None;
    }
    let host = i128::try_from(host.as_nanos()).ok()?;
    (host - i128::from(clock.unix_nanos)).try_into().ok()
}

pub async fn set_clock(agent: &AgentClient) -> Result<()> {
    let asked = SystemTime::UNIX_EPOCH.elapsed().context("read the clock")?;
    let start = Instant::now();
    let clock = agent::wait(agent.read_clock(context(), &Empty::new())).await?;
    if let Some(nanos) = step(&clock, asked, start.elapsed()) {
        let step = ClockStep {
            nanos,
            ..Default::default()
        };
        let stepped = agent::wait(agent.step_clock(context(), &step)).await;
        log_failure(&root(), stepped.context("set the guest's clock"));
    }
    Ok(())
}

/// Sleeps until this process has run for `time`. While this process is stopped or the host is
/// suspended, the guest cannot be heard, so that time must not count towards a timeout.
pub async fn sleep_while_running(time: Duration) {
    const TICK: Duration = Duration::from_millis(250);
    for _ in 0..time.as_millis().div_ceil(TICK.as_millis()) {
        tokio::time::sleep(TICK).await;
    }
}

/// The longest that [`run`] takes to notice a hang.
pub fn hang_timeout(timeout: Duration) -> Duration {
    PERIOD + timeout
}

/// Returns when the agent has not answered in time. `timeout` is called anew for each poll.
pub async fn run(agent: &AgentClient, timeout: impl Fn() -> Duration) -> Error {
    loop {
        tokio::time::sleep(PERIOD.min(timeout() / 2)).await;
        let timeout = timeout();
        let answered = async {
            while set_clock(agent).await.is_err() {
                tokio::time::sleep(RETRY_PAUSE).await;
            }
        };
        tokio::select! {
            () = answered => {}
            () = sleep_while_running(timeout) => {
                return Error::Lost(format!("the agent did not answer in {timeout:?}"));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_answer_is_no_reason_to_step_and_a_drift_is() {
        let (asked, second) = (Duration::from_secs(100), 1_000_000_000);
        let step = |unix_nanos, asked, round_trip| {
            let clock = Clock {
                unix_nanos,
                ..Default::default()
            };
            step(&clock, asked, round_trip)
        };
        assert_eq!(step(100 * second, asked, Duration::from_secs(9)), None);
        assert_eq!(step(109 * second, asked, Duration::from_secs(9)), None);
        assert_eq!(
            step(98 * second, asked, Duration::ZERO),
            Some(2_000_000_000)
        );
        assert_eq!(
            step(103 * second, asked, Duration::from_secs(2)),
            Some(-2_000_000_000)
        );
        assert_eq!(step(u64::MAX, asked, Duration::ZERO), None);
    }
}
