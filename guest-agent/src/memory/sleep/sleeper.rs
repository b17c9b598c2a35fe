//! A container or a pod that may sleep.

use std::io::ErrorKind;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use squeezy_error::{Context, Error, Result};
use squeezy_protocol::agent::sleep_event::Kind;
use squeezy_protocol::agent::{SleepEvent, SleepState};
use squeezy_util::{Size, nanos};

use super::idleness::{Idleness, Reading};
use crate::memory::partition::Partition;
use crate::sys::cgroup::Cgroup;
use crate::sys::is_emulated;

/// The factor by which emulation multiplies CPU time.
const EMULATION_COST: u32 = 10;

/// Takes or lets go of memory that a container shares with others.
type Hold = Box<dyn Fn(bool) + Send + Sync>;

/// A container that may sleep, or a pod with the memory that its containers share.
pub struct Sleeper {
    number: u64,
    pub(super) cgroup: Cgroup,
    pub(super) partition: Arc<Partition>,
    pub(super) idleness: Mutex<Idleness>,
    /// The idle time that its pod has chosen.
    pub(super) own_time: OnceLock<Duration>,
    /// The last cause of a failure to sleep, so that the same cause is reported once.
    pub(super) failure: Mutex<String>,
    shared: OnceLock<(Size, Hold)>,
}

impl Sleeper {
    pub fn new(number: u64, cgroup: &Cgroup, partition: &Arc<Partition>) -> Arc<Self> {
        Arc::new(Self {
            number,
            cgroup: cgroup.clone(),
            partition: partition.clone(),
            idleness: Mutex::default(),
            own_time: OnceLock::new(),
            failure: Mutex::default(),
            shared: OnceLock::new(),
        })
    }

    /// Gives it an idle time of its own, unless that is 0.
    pub fn sleep_after(&self, seconds: u64) {
        if seconds > 0 {
            self.own_time.get_or_init(|| Duration::from_secs(seconds));
        }
    }

    /// The container shares `size` of memory, which may have to be written too. `hold` gets false
    /// before each write, and true when the container is awake again.
    pub fn share(&self, size: Size, hold: impl Fn(bool) + Send + Sync + 'static) {
        self.shared.get_or_init(|| (size, Box::new(hold)));
    }

    pub(super) fn is_sleeping_replica(&self) -> bool {
        self.shared.get().is_some() && self.idleness.lock().is_asleep()
    }

    pub(super) fn hold_shared(&self, is_awake: bool) -> Size {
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

    pub(super) fn read(&self) -> Result<Reading> {
        let stat = self.partition.stat().context("read a partition")?;
        let cost = if is_emulated() { EMULATION_COST } else { 1 };
        Ok(Reading {
            at: Instant::now(),
            cpu: self.cgroup.cpu_time()? / cost,
            wakes: stat.wakes,
            wake_time: Duration::from_nanos(stat.wake_ns),
        })
    }

    /// Reads all its memory back. There is an event if it had any on the disk. This blocks.
    pub(super) fn wake(&self) -> Result<Option<SleepEvent>> {
        let start = Instant::now();
        let has_slept = self.idleness.lock().is_asleep() || self.cgroup.in_swap()? > Size::ZERO;
        match self.partition.wake() {
            Err(error) if error.kind() == ErrorKind::OutOfMemory => {
                let cause =
                    "only a part is back: the VM has reached [vm] max_memory, or the pod has ended";
                return Err(Error::Refused(cause.into()));
            }
            woken => woken.context("read its memory back")?,
        }
        let took = start.elapsed();
        self.idleness.lock().was_woken(has_slept.then_some(took));
        self.hold_shared(true);
        Ok(has_slept.then(|| SleepEvent {
            nanos: nanos(took),
            ..self.event(Kind::WAS_WOKEN)
        }))
    }

    pub(super) fn event(&self, kind: Kind) -> SleepEvent {
        SleepEvent {
            number: self.number,
            kind: kind.into(),
            ..Default::default()
        }
    }
}
