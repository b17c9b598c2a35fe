//! Sleep: the memory of idle containers is swapped out to a disk on the host.
//!
//! The supervisor asks for a round each second, and gives the host's free disk space. Waking needs
//! neither the supervisor nor the agent: the kernel reads a page back when it is touched.

mod areas;
mod idleness;

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use squeezy_error::{Context, Error, Result};
use squeezy_protocol::agent::sleep_event::Kind;
use squeezy_protocol::agent::{SleepEvent, SleepRequest, SleepState};
use squeezy_util::{Size, nanos};

use self::areas::Areas;
use self::idleness::{Idleness, Reading, Step, Timing};
use crate::memory::partition::Partition;
use crate::sys::cgroup::Cgroup;

/// The factor by which emulation multiplies CPU time.
const EMULATION_COST: u32 = 10;

/// Takes or lets go of memory that a container shares with others.
type Hold = Box<dyn Fn(bool) + Send + Sync>;

/// A container that may sleep, or a pod with the memory that its containers share.
pub struct Sleeper {
    number: u64,
    cgroup: Cgroup,
    partition: Arc<Partition>,
    idleness: Mutex<Idleness>,
    /// The last cause of a failure to sleep, so that the same cause is reported once.
    failure: Mutex<String>,
    shared: OnceLock<(Size, Hold)>,
}

impl Sleeper {
    pub fn new(number: u64, cgroup: &Cgroup, partition: &Arc<Partition>) -> Arc<Self> {
        Arc::new(Self {
            number,
            cgroup: cgroup.clone(),
            partition: partition.clone(),
            idleness: Mutex::default(),
            failure: Mutex::default(),
            shared: OnceLock::new(),
        })
    }

    /// The container shares `size` of memory, which may have to be written too. `hold` gets false
    /// before each write, and true when the container is awake again.
    pub fn share(&self, size: Size, hold: impl Fn(bool) + Send + Sync + 'static) {
        self.shared.get_or_init(|| (size, Box::new(hold)));
    }

    fn hold_shared(&self, is_awake: bool) -> Size {
        let shared = self.shared.get().inspect(|(_, hold)| hold(is_awake));
        shared.map_or(Size::ZERO, |(size, _)| *size)
    }

    /// The sleeper's number and state. This blocks.
    pub fn describe(&self) -> Option<(u64, SleepState)> {
        let (bytes, idleness) = (self.cgroup.in_swap().ok()?.bytes(), self.idleness.lock());
        let state = SleepState {
            is_asleep: idleness.is_asleep(),
            bytes,
            wake_nanos: idleness.last_wake.map(nanos),
            ..Default::default()
        };
        Some((self.number, state))
    }

    fn event(&self, kind: Kind) -> SleepEvent {
        SleepEvent {
            number: self.number,
            kind: kind.into(),
            ..Default::default()
        }
    }
}

/// One pass over all sleepers.
struct Round<'a> {
    areas: &'a mut Areas,
    timing: Timing,
    /// How much more the host's disk can take.
    room: Size,
    is_emulated: bool,
}

impl Round<'_> {
    /// Takes the step that is due, and returns any event. An unreadable sleeper has been removed.
    fn visit(&mut self, sleeper: &Sleeper) -> Option<SleepEvent> {
        let stat = sleeper.partition.stat().ok()?;
        let cost = if self.is_emulated { EMULATION_COST } else { 1 };
        let reading = Reading {
            at: Instant::now(),
            cpu: sleeper.cgroup.cpu_time().ok()? / cost,
            wakes: stat.wakes,
            wake_time: Duration::from_nanos(stat.wake_ns),
        };
        let step = sleeper.idleness.lock().observe(reading, self.timing)?;
        let outcome = match step {
            Step::Mark => sleeper.partition.mark().context("mark").map(|()| None),
            Step::Write => self.write(sleeper, stat.used_without_cache()),
            Step::Report(took) => Ok(Some(SleepEvent {
                nanos: nanos(took),
                ..sleeper.event(Kind::WOKE)
            })),
        };
        sleeper.hold_shared(!sleeper.idleness.lock().is_asleep());
        outcome.unwrap_or_else(|error| {
            let cause = error.to_string();
            let before = std::mem::replace(&mut *sleeper.failure.lock(), cause.clone());
            (before != cause).then(|| SleepEvent {
                cause,
                ..sleeper.event(Kind::STAYED_AWAKE)
            })
        })
    }

    fn write(&mut self, sleeper: &Sleeper, size: Size) -> Result<Option<SleepEvent>> {
        let (start, was_asleep) = (Instant::now(), sleeper.idleness.lock().is_asleep());
        let size = size + sleeper.hold_shared(false);
        let written = match size {
            Size::ZERO => Ok(()),
            _ => self.write_out(&sleeper.partition, size),
        };
        (sleeper.idleness.lock()).wrote(written.is_ok(), Instant::now());
        written?;
        sleeper.failure.lock().clear();
        if was_asleep {
            return Ok(None);
        }
        Ok(Some(SleepEvent {
            bytes: sleeper.cgroup.in_swap().unwrap_or_default().bytes(),
            nanos: nanos(start.elapsed()),
            ..sleeper.event(Kind::FELL_ASLEEP)
        }))
    }

    fn write_out(&mut self, partition: &Partition, size: Size) -> Result<()> {
        let doing = "write to the host's disk";
        if size > self.room {
            return Err(Error::Refused("the host's disk is too full".into()));
        }
        if !self.areas.make_room(size).context(doing)? {
            return Err(Error::Refused("as much as max_memory is asleep".into()));
        }
        self.room = self.room - size;
        areas::with_reliable_writes(|| partition.sleep()).context(doing)
    }
}

#[derive(Default)]
pub struct Sleep {
    /// Locked for the whole of a round.
    areas: Arc<tokio::sync::Mutex<Areas>>,
    events: Arc<Mutex<Vec<SleepEvent>>>,
}

impl Sleep {
    /// Starts a round unless the last is still running, and returns the events since the last call.
    pub fn start_round(
        &self,
        sleepers: Vec<Arc<Sleeper>>,
        request: SleepRequest,
    ) -> Vec<SleepEvent> {
        if let Ok(mut areas) = self.areas.clone().try_lock_owned() {
            let events = self.events.clone();
            tokio::task::spawn_blocking(move || {
                let mut round = Round {
                    areas: &mut areas,
                    timing: Timing {
                        after: Duration::from_secs(request.after_seconds),
                        is_early: request.is_early,
                    },
                    room: Size::new(request.room),
                    is_emulated: crate::sys::is_emulated(),
                };
                for sleeper in sleepers {
                    let event = round.visit(&sleeper);
                    events.lock().extend(event);
                }
            });
        }
        std::mem::take(&mut self.events.lock())
    }
}
