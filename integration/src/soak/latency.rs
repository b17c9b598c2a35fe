//! Causes each fault of [`crate::contention`], and times two witnesses' execs meanwhile.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::contention::{FAULTS, Fault, Scene, probe};
use crate::cri::Container;

/// So that the witnesses do not take the whole machine.
const PAUSE: Duration = Duration::from_millis(200);
const QUIET_TIME: Duration = Duration::from_secs(10);

fn time_until(is_over: &AtomicBool, witness: &Container) -> Result<Vec<Duration>> {
    let mut times = Vec::new();
    while times.is_empty() || !is_over.load(SeqCst) {
        let start = Instant::now();
        probe(witness)?;
        times.push(start.elapsed());
        std::thread::sleep(PAUSE);
    }
    Ok(times)
}

/// Returns the median and the longest time of each witness.
fn during(scene: &Scene, fault: Fault, rounds: usize) -> Result<Vec<[Duration; 2]>> {
    let is_over = &AtomicBool::new(false);
    std::thread::scope(|scope| {
        let witnesses = [scene.near, scene.far].map(|one| scope.spawn(|| time_until(is_over, one)));
        let caused = (0..rounds).try_for_each(|_| fault(scene));
        is_over.store(true, SeqCst);
        caused?;
        let times = witnesses.into_iter().map(|witness| {
            let mut times = witness.join().ok().context("a witness panicked")??;
            times.sort();
            Ok([times[times.len() / 2], times[times.len() - 1]])
        });
        times.collect()
    })
}

pub fn run(rounds: usize) -> Result<()> {
    Scene::with(|scene| {
        let rest: Fault = |_| {
            std::thread::sleep(QUIET_TIME);
            Ok(())
        };
        let quiet = during(scene, rest, 1)?;
        println!(
            "An exec's time over its median with no fault, which is {:.0?}:",
            quiet[0][0]
        );
        println!("{:28}{:>24}{:>24}", "", "another pod", "another pool");
        println!(
            "{:28}{}",
            "",
            format!("{:>12}{:>12}", "median", "longest").repeat(2)
        );
        for (name, fault) in FAULTS {
            let times = during(scene, fault, rounds).context(name)?;
            print!("{name:28}");
            for (times, [usual, _]) in times.iter().zip(&quiet) {
                times
                    .iter()
                    .for_each(|time| print!("{:12.1}", time.div_duration_f64(*usual)));
            }
            println!();
        }
        Ok(())
    })
}
