//! Many container lives at once, among faults. Some are hostile, and a witness must outlive
//! those. Afterwards, nothing may be left of any.
//!
//! The seed fixes each life and each fault, and not how they interleave.

mod hostile;
mod kernel;
pub mod latency;
mod levels;
mod life;

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use nix::sys::signal::Signal;
use squeezy_state::counters::Counters;

use self::levels::Levels;
use crate::{Node, Size, eventually, host, within};

const WORKERS: u8 = 3;
/// How many lives there are for each fault.
const FAULT_PERIOD: usize = 8;
/// One life in so many is hostile.
const HOSTILE_PERIOD: u8 = 8;
const WITNESS: &str = "witness";

struct Soak {
    node: Node,
    lives: usize,
    seed: u64,
    next: AtomicUsize,
    /// How many faults that a life may notice have begun, and how many are over.
    upsets: (AtomicUsize, AtomicUsize),
    excused: AtomicUsize,
}

impl Soak {
    fn upset(&self, fault: impl FnOnce() -> Result<()>) -> Result<()> {
        self.upsets.0.fetch_add(1, SeqCst);
        fault()?;
        self.upsets.1.fetch_add(1, SeqCst);
        Ok(())
    }

    fn start_witness(&self) -> Result<()> {
        let run = self.node.run(WITNESS).limit(Size::mib(64));
        run.detach(&["workload", "touch 32", "pause"])?;
        eventually(|| self.check_witness())
    }

    fn check_witness(&self) -> Result<()> {
        let witness = eventually(|| self.node.container(WITNESS))?;
        ensure!(
            witness.running && witness.used + witness.on_disk >= Size::mib(16),
            "{witness:?}"
        );
        Ok(())
    }

    fn live(&self, id: &str, worker: u8, rng: &mut Rng) -> Result<()> {
        match rng.u8(..HOSTILE_PERIOD) {
            0 => hostile::live(&self.node, id, rng.usize(..hostile::KINDS)),
            _ => life::live(&self.node, id, worker, rng.usize(..life::KINDS), rng),
        }
    }

    fn fault(&self, number: usize, rng: &mut Rng) -> Result<()> {
        std::thread::sleep(Duration::from_millis(rng.u64(..500)));
        // The VM may be between two supervisors, or booting.
        let vm = eventually(|| self.node.vm())?;
        self.check_witness()?;
        match number / FAULT_PERIOD % 4 {
            // A new VM would hide the leaks of the old, so the last one serves most of the lives.
            1 if number < self.lives / 4 => self.upset(|| {
                let servers = host::squeezy_processes().into_iter();
                let mut servers = servers.filter(|(_, command)| command.contains("--shared-dir"));
                let server = servers
                    .next_back()
                    .context("no file server")?
                    .0
                    .unsigned_abs();
                host::signal(
                    if rng.bool() { vm.vmm_pid } else { server },
                    Signal::SIGKILL,
                )?;
                let is_gone = || !std::fs::exists(format!("/proc/{}", vm.vmm_pid)).unwrap_or(true);
                eventually(|| is_gone().then_some(()).context("QEMU runs on"))?;
                self.node.remove(WITNESS)?;
                self.start_witness()
            }),
            2 => self.upset(|| self.node.restart(|| Ok(()))),
            _ => host::signal(vm.supervisor_pid, Signal::SIGKILL),
        }
    }

    fn work(&self, worker: u8, started: Instant) -> Result<()> {
        loop {
            let number = self.next.fetch_add(1, SeqCst);
            if number >= self.lives {
                return Ok(());
            }
            let mut rng = Rng::with_seed(self.seed << 32 | number as u64);
            let (id, over) = (format!("life{number}"), self.upsets.1.load(SeqCst));
            if let Err(error) = self.live(&id, worker, &mut rng) {
                ensure!(self.upsets.0.load(SeqCst) > over, "{id}: {error:#}");
                self.excused.fetch_add(1, SeqCst);
            }
            self.node.remove(&id)?;
            if number % 100 == 99 {
                let kinds = eventually(|| self.node.vm())?.kinds;
                let (lives, kernel) = (number + 1, kinds.kernel);
                let parts = eventually(|| kernel::describe(&self.node, WITNESS))?;
                println!(
                    "{lives} lives in {:.0?}, and the guest's kernel has {kernel}: {parts}",
                    started.elapsed()
                );
            }
        }
    }

    /// Returns how many there were.
    fn cause_faults(&self) -> Result<usize> {
        let (mut rng, mut count) = (Rng::with_seed(self.seed), 0);
        for number in (1..self.lives.saturating_sub(WORKERS.into())).step_by(FAULT_PERIOD) {
            while self.next.load(SeqCst) <= number {
                std::thread::sleep(Duration::from_millis(20));
            }
            if self.next.load(SeqCst) < self.lives {
                self.fault(number, &mut rng)?;
                count += 1;
            }
        }
        Ok(count)
    }

    /// Passes a result on, and makes the other workers stop if it is an error.
    fn or_stop<T>(&self, result: Result<T>) -> Result<T> {
        result.inspect_err(|_| self.next.store(self.lives, SeqCst))
    }

    /// Runs each kind of life once, so that whatever is made on first use is there.
    fn warm_up(&self) -> Result<()> {
        for kind in 0..life::KINDS {
            life::live(&self.node, "warm", 0, kind, &mut Rng::with_seed(0))?;
            self.node.remove("warm")?;
        }
        for kind in 0..hostile::KINDS {
            hostile::live(&self.node, "warm", kind)?;
        }
        self.node.wait_until_empty()
    }
}

pub fn run(lives: usize, seed: u64) -> Result<()> {
    let soak = &Soak {
        node: Node::with_sleep(1, "vm.idle_seconds = 600\nvm.max_memory = '768Mi'")?,
        lives,
        seed,
        next: 0.into(),
        upsets: Default::default(),
        excused: 0.into(),
    };
    soak.warm_up()?;
    let (before, started) = (Levels::read(&soak.node)?, Instant::now());
    soak.start_witness()?;
    let faults = std::thread::scope(|scope| {
        let work = |worker| scope.spawn(move || soak.or_stop(soak.work(worker, started)));
        let workers: Vec<_> = (0..WORKERS).map(work).collect();
        let faults = soak.or_stop(soak.cause_faults());
        for worker in workers {
            worker.join().ok().context("a worker panicked")??;
        }
        faults
    })?;
    soak.check_witness()?;
    let sleeps = Counters::read()?.sleeps;
    ensure!(sleeps > 0, "no container has slept");
    soak.node.remove(WITNESS)?;
    let excused = soak.excused.load(SeqCst);
    println!(
        "{lives} lives, {sleeps} sleeps and {faults} faults. {excused} lives failed, each while containerd or the VM was down."
    );

    // A client whose containerd died leaves a lease on its snapshot.
    for lease in soak.node.ctr(&["leases", "list", "--quiet"])?.lines() {
        soak.node.ctr(&["leases", "delete", "--sync", lease])?;
    }
    // The last supervisor may have been killed with no pod there to replace it.
    soak.warm_up()?;
    let after = within(crate::TIMEOUT, || {
        let after = Levels::read(&soak.node)?;
        after.check_against(&before).map(|()| after)
    })?;
    print!("{}", after.beside(&before));
    Ok(())
}
