//! Decides when a container or a pod sleeps. This is plain data, with no I/O.
//!
//! ```text
//! Awake ─idle for a quarter of the time─▶ Marked ─idle for the rest─▶ Asleep ─╮ again after
//!   ▲                                        │                          │  ▲  │ each full time
//!   ╰──────── busy, or a burst of faults ────┴──────────────────────────╯  ╰──╯
//! ```
//!
//! The pages that are touched after the mark, such as those of a probe, stay in memory.

use std::time::{Duration, Instant};

/// An idle container may use 1/`SHARE` of a CPU, and exceed that by up to `BURST`.
const SHARE: u32 = 50;
const BURST: Duration = Duration::from_millis(100);
/// The idle time that is enough while the host is short of memory.
const EARLY: Duration = Duration::from_secs(2);

/// A sample of a container's or a pod's monotonic counters.
#[derive(Clone, Copy)]
pub struct Reading {
    pub at: Instant,
    pub cpu: Duration,
    /// The bursts of faults on sleeping pages, and the time that they have taken.
    pub wakes: u64,
    pub wake_time: Duration,
}

#[derive(Clone, Copy)]
pub struct Timing {
    pub after: Duration,
    pub is_early: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    /// Note which pages are touched from now on.
    Mark,
    /// Swap out the pages that have not been touched.
    Write,
    /// The container has woken, and reading its memory back took this long.
    Report(Duration),
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Awake,
    Marked,
    Asleep,
    /// The value is the reading's `wake_time` from before the wake.
    Waking(Duration),
}

pub struct Idleness {
    phase: Phase,
    since: Instant,
    last: Option<Reading>,
    /// The recent CPU time beyond the idle share.
    excess: Duration,
    /// How long its latest wake took.
    pub last_wake: Option<Duration>,
}

impl Default for Idleness {
    fn default() -> Self {
        Self {
            phase: Phase::Awake,
            since: Instant::now(),
            last: None,
            excess: BURST,
            last_wake: None,
        }
    }
}

impl Idleness {
    pub fn is_asleep(&self) -> bool {
        self.phase == Phase::Asleep
    }

    fn enter(&mut self, phase: Phase, now: Instant) {
        (self.phase, self.since) = (phase, now);
    }

    /// Takes the next reading. It keeps returning `Write` until [`Self::wrote`] is called.
    pub fn observe(&mut self, new: Reading, timing: Timing) -> Option<Step> {
        let Some(old) = self.last.replace(new) else {
            self.since = new.at;
            return None;
        };
        let excess = (self.excess + new.cpu.saturating_sub(old.cpu))
            .saturating_sub((new.at - old.at) / SHARE);
        self.excess = excess.min(BURST);
        let is_busy = excess > BURST || new.wakes != old.wakes;
        let (waited, full) = (new.at - self.since, timing.after);
        let after = match timing.is_early {
            true => full.min(EARLY),
            false => full,
        };
        match self.phase {
            Phase::Waking(_) if new.wake_time != old.wake_time => {}
            Phase::Waking(before) => {
                self.enter(Phase::Awake, new.at);
                self.last_wake = Some(new.wake_time.saturating_sub(before));
                return self.last_wake.map(Step::Report);
            }
            Phase::Asleep if is_busy => self.enter(Phase::Waking(old.wake_time), new.at),
            _ if is_busy => self.enter(Phase::Awake, new.at),
            Phase::Awake if waited >= after / 4 => {
                self.enter(Phase::Marked, new.at);
                return Some(Step::Mark);
            }
            Phase::Marked if waited >= after - after / 4 => return Some(Step::Write),
            Phase::Asleep if waited >= full => return Some(Step::Write),
            _ => {}
        }
        None
    }

    /// Records the outcome of a `Write`. After a failure, the idle time starts again.
    pub fn wrote(&mut self, has_succeeded: bool, now: Instant) {
        match has_succeeded || self.is_asleep() {
            true => self.enter(Phase::Asleep, now),
            false => self.enter(Phase::Awake, now),
        }
    }

    /// Forgets the work before this reading, which would otherwise end a sleep that was ordered.
    pub fn start_from(&mut self, reading: Reading) {
        (self.last, self.excess) = (Some(reading), Duration::ZERO);
    }

    /// Records a wake that was ordered. The idle time starts again.
    pub fn was_woken(&mut self, took: Option<Duration>) {
        self.enter(Phase::Awake, Instant::now());
        self.last_wake = took.or(self.last_wake);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gives a reading each second for a minute, and returns the steps with their seconds. `load` has
    /// the milliseconds of CPU and of waking in each second.
    fn steps(after: u64, is_early: bool, load: impl Fn(u64) -> (u64, u64)) -> Vec<(u64, Step)> {
        let (mut idleness, start) = (Idleness::default(), Instant::now());
        let after = Duration::from_secs(after);
        let mut reading = Reading {
            at: start,
            cpu: Duration::ZERO,
            wakes: 0,
            wake_time: Duration::ZERO,
        };
        let step = |second| {
            let (cpu, waking) = load(second);
            reading.at = start + Duration::from_secs(second);
            reading.cpu += Duration::from_millis(cpu);
            reading.wakes += u64::from(waking > 0);
            reading.wake_time += Duration::from_millis(waking);
            let step = idleness.observe(reading, Timing { after, is_early })?;
            if step == Step::Write {
                idleness.wrote(true, reading.at);
            }
            Some((second, step))
        };
        (0..=60).filter_map(step).collect()
    }

    #[test]
    fn probes_do_not_keep_it_awake() {
        let expected = [(7, Step::Mark), (28, Step::Write), (56, Step::Write)];
        assert_eq!(steps(28, false, |_| (15, 0)), expected);
        let rare = |second| (if second % 10 == 9 { 110 } else { 0 }, 0);
        assert_eq!(steps(28, false, rare), expected);
    }

    #[test]
    fn steady_work_keeps_it_awake_even_in_a_shortage() {
        assert_eq!(steps(8, true, |_| (30, 0)), []);
    }

    #[test]
    fn work_starts_the_time_again() {
        let load = |second| (if second == 20 { 500 } else { 0 }, 0);
        let expected = [(10, Step::Mark), (30, Step::Mark), (60, Step::Write)];
        assert_eq!(steps(40, false, load), expected);
    }

    #[test]
    fn a_shortage_brings_only_the_first_write_forward() {
        let expected = [(1, Step::Mark), (3, Step::Write), (43, Step::Write)];
        assert_eq!(steps(40, true, |_| (0, 0)), expected);
    }

    #[test]
    fn a_wake_is_reported_once_it_has_ended() {
        let load = |second| (0, if (50..52).contains(&second) { 700 } else { 0 });
        let report = (52, Step::Report(Duration::from_millis(1400)));
        assert_eq!(steps(40, false, load)[2..], [report]);
    }
}
