//! Sleep: the memory of idle containers is swapped out to a disk on the host, encrypted.
//!
//! The supervisor asks for a round each second, and gives the host's free disk space. Waking needs
//! neither the supervisor nor the agent: the kernel reads a page back when it is touched.

mod areas;
mod crypt;
mod idleness;
mod sleeper;

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use squeezy_error::{Context, Error, Result, blocking};
use squeezy_protocol::agent::sleep_event::Kind;
use squeezy_protocol::agent::{SleepEvent, SleepOrder, SleepRequest};
use squeezy_util::{Size, nanos};

use self::areas::Areas;
use self::idleness::{Step, Timing};
pub use self::sleeper::Sleeper;
use crate::memory::partition::Partition;

/// One pass over sleepers.
struct Round<'a> {
    areas: &'a mut Areas,
    /// How much more the host's disk can take.
    room: Size,
}

impl Round<'_> {
    /// Takes the step that is due, and returns any event. An unreadable sleeper has been removed.
    fn visit(&mut self, sleeper: &Sleeper, mut timing: Timing) -> Option<SleepEvent> {
        timing.after = *sleeper.own_time.get().unwrap_or(&timing.after);
        let reading = sleeper.read().ok()?;
        let step = sleeper.idleness.lock().observe(reading, timing)?;
        let outcome = match step {
            Step::Mark => sleeper.partition.mark().context("mark").map(|()| None),
            Step::Write => self.write(sleeper),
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

    /// Puts it to sleep, however busy it has been.
    fn force(&mut self, sleeper: &Sleeper) -> Result<Option<SleepEvent>> {
        sleeper.partition.mark().context("mark")?;
        let written = self.write(sleeper);
        sleeper.hold_shared(!sleeper.idleness.lock().is_asleep());
        let reading = sleeper.read()?;
        sleeper.idleness.lock().start_from(reading);
        written
    }

    fn write(&mut self, sleeper: &Sleeper) -> Result<Option<SleepEvent>> {
        let stat = sleeper.partition.stat().context("read a partition")?;
        let (start, was_asleep) = (Instant::now(), sleeper.idleness.lock().is_asleep());
        let size = stat.used_without_cache() + sleeper.hold_shared(false);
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
                    room: Size::new(request.room),
                };
                let timing = Timing {
                    after: Duration::from_secs(request.after_seconds),
                    is_early: request.is_early,
                };
                for sleeper in sleepers {
                    let event = round.visit(&sleeper, timing);
                    events.lock().extend(event);
                }
            });
        }
        std::mem::take(&mut self.events.lock())
    }

    /// Carries out an order on a pod's sleepers, between two rounds, and returns its events. `all` is
    /// the VM's containers that may sleep.
    pub async fn obey(
        &self,
        sleepers: Vec<Arc<Sleeper>>,
        all: Vec<Arc<Sleeper>>,
        order: SleepOrder,
    ) -> Result<Vec<SleepEvent>> {
        let mut areas = self.areas.clone().lock_owned().await;
        blocking(move || {
            let mut round = Round {
                areas: &mut areas,
                room: Size::new(order.room),
            };
            let events = sleepers.iter().map(|sleeper| match order.wakes {
                true => sleeper.wake(),
                false => round.force(sleeper),
            });
            let events = events.filter_map(Result::transpose).collect();
            // What replicas share can be written only now, if this one was the last awake.
            if sleepers.iter().any(|it| it.is_sleeping_replica()) {
                for replica in all.iter().filter(|it| it.is_sleeping_replica()) {
                    // A later round tries again, and reports the failure.
                    let _ = round.write(replica);
                }
            }
            events
        })
        .await
    }
}
