//! Gives each call an idle instance, or starts one when the host has room. It stops instances that
//! have been idle for long, or whose memory is needed.

use std::fmt;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;
use squeezy_integration::{Size, TIMEOUT, http};

use super::FUNCTIONS;
use super::fleets::Fleet;
use super::trace::Trace;
use crate::meter::{HostCpu, wait_for_listener};
use crate::report::{mib, ms};

/// Without a cap, it brings an instance to its function's next burst.
const KEEP_ALIVE: Duration = Duration::from_secs(60);
/// How long after the trace's last call the memory is still counted.
const TAIL: Duration = Duration::from_secs(5);
/// Where memory is tight, an instance goes after this time.
const SHORT_KEEP_ALIVE: Duration = Duration::from_secs(1);
const TICK: Duration = Duration::from_millis(100);
const RETRY: Duration = Duration::from_millis(20);

type PerFunction = [Size; FUNCTIONS.len()];

#[derive(Clone, Copy)]
pub struct Policy {
    /// On the host's memory, beyond that of the empty VMs.
    pub cap: Size,
    /// Idle instances are stopped early, to keep this much free.
    pub slack: Size,
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cap = self.cap.round_down(Size::mib(1));
        write!(f, "a cap of {cap} and a slack of {}", self.slack)
    }
}

pub struct Outcome {
    /// In milliseconds.
    pub latencies: Vec<f64>,
    /// The most that one call spent waiting for a stopped instance's memory, in milliseconds.
    pub longest_wait: f64,
    /// Seconds, and MiB of the host's.
    pub memory: Vec<(f64, f64)>,
    /// Of the sum of the instances' limits.
    pub peak: Size,
    /// The percentage of the host's CPU time that was not idle.
    pub busy: f64,
}

struct Instance {
    number: u16,
    function: usize,
    address: SocketAddr,
}

#[derive(Default)]
struct State {
    /// Of each function.
    most_instances: usize,
    /// With the time that each became so. The oldest is first.
    idle: Vec<(Instant, Instance)>,
    counts: [usize; FUNCTIONS.len()],
    /// The limits of all instances.
    committed: Size,
    peak: Size,
    last_number: u16,
    longest_wait: Duration,
}

enum Step {
    Use(Instance),
    Start(u16),
    Stop(Instance),
    WaitForInstance,
    WaitForMemory,
}

impl State {
    fn new(most_instances: usize) -> Self {
        Self {
            most_instances,
            ..Self::default()
        }
    }

    /// Of any function that `is_spare` says so of, given since when it has been idle.
    fn evict(&mut self, is_spare: impl Fn(Instant) -> bool) -> Option<Instance> {
        let index = self.idle.iter().position(|(since, _)| is_spare(*since))?;
        let (_, instance) = self.idle.remove(index);
        self.counts[instance.function] -= 1;
        self.committed = self.committed - FUNCTIONS[instance.function].limit;
        Some(instance)
    }

    fn step(&mut self, function: usize, cap: Size, resident: PerFunction) -> Step {
        let limit = FUNCTIONS[function].limit;
        if let Some(index) = self.idle.iter().rposition(|(_, i)| i.function == function) {
            return Step::Use(self.idle.remove(index).1);
        }
        if self.counts[function] == self.most_instances {
            return Step::WaitForInstance;
        }
        if self.committed + limit > cap {
            return self
                .evict(|_| true)
                .map_or(Step::WaitForInstance, Step::Stop);
        }
        // A VM needs its instances' limits, or more while what stopped ones had is not back.
        let need = |vm: usize| {
            let count = self.counts[vm] + usize::from(vm == function);
            resident[vm].max(Size::new(FUNCTIONS[vm].limit.bytes() * count as u64))
        };
        if (0..FUNCTIONS.len()).map(need).sum::<Size>() > cap {
            return Step::WaitForMemory;
        }
        self.counts[function] += 1;
        self.committed = self.committed + limit;
        self.peak = self.peak.max(self.committed);
        self.last_number += 1;
        Step::Start(self.last_number)
    }
}

struct Autoscaler<'a> {
    fleet: &'a dyn Fleet,
    policy: Policy,
    empty: PerFunction,
    state: Mutex<State>,
}

fn resident_beyond(fleet: &dyn Fleet, mut base: PerFunction) -> Result<PerFunction> {
    for (function, size) in base.iter_mut().enumerate() {
        *size = fleet.resident(function)? - *size;
    }
    Ok(base)
}

impl Autoscaler<'_> {
    fn resident(&self) -> Result<PerFunction> {
        resident_beyond(self.fleet, self.empty)
    }

    fn acquire(&self, function: usize) -> Result<Instance> {
        let (start, mut waited) = (Instant::now(), Duration::ZERO);
        loop {
            let step = self
                .state
                .lock()
                .step(function, self.policy.cap, self.resident()?);
            match step {
                Step::Use(instance) => return Ok(instance),
                Step::Start(number) => {
                    let address = self.fleet.start(function, number)?;
                    wait_for_listener(address)?;
                    return Ok(Instance {
                        number,
                        function,
                        address,
                    });
                }
                Step::Stop(instance) => self.fleet.stop(instance.function, instance.number)?,
                Step::WaitForInstance => std::thread::sleep(RETRY),
                Step::WaitForMemory => {
                    let since = Instant::now();
                    std::thread::sleep(RETRY);
                    waited += since.elapsed();
                    let mut state = self.state.lock();
                    state.longest_wait = state.longest_wait.max(waited);
                }
            }
            ensure!(start.elapsed() < TIMEOUT, "a call never got an instance");
        }
    }

    fn call(&self, function: usize, due: Instant) -> Result<f64> {
        let instance = self.acquire(function)?;
        let answer = http::get(instance.address, "/");
        let doing = || format!("call {} at {}", FUNCTIONS[function].kind, instance.address);
        ensure!(!answer.with_context(doing)?.is_empty());
        self.state.lock().idle.push((Instant::now(), instance));
        Ok(ms(due.elapsed()))
    }

    fn reap(&self) -> Result<()> {
        let mut state = self.state.lock();
        let is_tight = state.committed + self.policy.slack > self.policy.cap;
        // Not one that is between two calls of a burst.
        let idle_timeout = if is_tight {
            SHORT_KEEP_ALIVE
        } else {
            KEEP_ALIVE
        };
        let spare = state.evict(|since| since.elapsed() > idle_timeout);
        drop(state);
        spare.map_or(Ok(()), |spare| {
            self.fleet.stop(spare.function, spare.number)
        })
    }
}

pub fn replay(fleet: &dyn Fleet, trace: &Trace, policy: Policy) -> Result<Outcome> {
    let scaler = &Autoscaler {
        fleet,
        policy,
        empty: resident_beyond(fleet, PerFunction::default())?,
        state: State::new(trace.instances).into(),
    };
    let (start, cpu) = (Instant::now(), HostCpu::now()?);
    let end = start + trace.calls.last().context("no calls")?.0 + TAIL;
    let is_over = &std::sync::OnceLock::new();
    std::thread::scope(|scope| {
        let ticks = || std::iter::repeat_with(|| std::thread::sleep(TICK));
        let reaper = scope.spawn(move || {
            let mut ticks = ticks().take_while(|()| is_over.get().is_none());
            ticks.try_for_each(|()| scaler.reap())
        });
        let sampler = scope.spawn(move || {
            let sample = |()| {
                let at = start.elapsed().as_secs_f64();
                Ok((at, mib(scaler.resident()?.into_iter().sum())))
            };
            let ticks = ticks().take_while(|()| Instant::now() < end);
            ticks.map(sample).collect::<Result<_>>()
        });
        let calls = trace.calls.iter().map(|&(at, function)| {
            std::thread::sleep(at.saturating_sub(start.elapsed()));
            scope.spawn(move || scaler.call(function, start + at))
        });
        let calls = Vec::from_iter(calls)
            .into_iter()
            .map(|call| call.join().ok());
        let latencies: Vec<_> = calls.collect();
        let memory = sampler.join().ok();
        is_over.get_or_init(|| ());
        reaper.join().ok().context("the reaper panicked")??;
        let latencies = latencies
            .into_iter()
            .map(|call| call.context("a call panicked")?);
        let memory = memory.context("the sampler panicked")??;
        let state = scaler.state.lock();
        Ok(Outcome {
            latencies: latencies.collect::<Result<_>>()?,
            memory,
            peak: state.peak,
            busy: cpu.percent_busy_since()?,
            longest_wait: ms(state.longest_wait),
        })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOTHING: PerFunction = [Size::ZERO; 4];

    #[test]
    fn what_a_starting_instance_has_touched_counts_once() {
        let (mut state, limit) = (State::new(4), FUNCTIONS[0].limit);
        let (cap, touched) = (limit + limit, [limit, Size::ZERO, Size::ZERO, Size::ZERO]);
        assert!(matches!(state.step(0, cap, NOTHING), Step::Start(1)));
        assert!(matches!(state.step(0, cap, touched), Step::Start(2)));
        assert!(matches!(state.step(0, cap, touched), Step::WaitForInstance));
    }

    #[test]
    fn under_a_cap_a_call_evicts_and_then_waits_for_the_host_to_have_the_memory() {
        let (mut state, cap) = (State::new(4), FUNCTIONS[1].limit);
        assert!(matches!(state.step(0, cap, NOTHING), Step::Start(1)));
        assert!(matches!(state.step(1, cap, NOTHING), Step::WaitForInstance));
        let address = ([127, 0, 0, 1], 0).into();
        state.idle.push((
            Instant::now(),
            Instance {
                number: 1,
                function: 0,
                address,
            },
        ));

        let resident = [FUNCTIONS[0].limit, Size::ZERO, Size::ZERO, Size::ZERO];
        assert!(matches!(
            state.step(1, cap, resident),
            Step::Stop(Instance { number: 1, .. })
        ));
        assert!(matches!(state.step(1, cap, resident), Step::WaitForMemory));
        assert!(matches!(state.step(1, cap, NOTHING), Step::Start(2)));
        assert_eq!(state.peak, cap);
    }
}
