//! `make soak`.

use anyhow::Result;
use clap::Parser;
use squeezy_integration::soak;

#[derive(Parser)]
#[command(about = "Runs container lives among faults, and then looks for leaks")]
struct Arguments {
    #[arg(long, default_value_t = 1000)]
    lives: usize,
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// How often each fault is caused beside the timed witnesses
    #[arg(long, default_value_t = 3)]
    rounds: usize,
}

fn main() -> Result<()> {
    let Arguments {
        lives,
        seed,
        rounds,
    } = Arguments::parse();
    if rounds > 0 {
        soak::latency::run(rounds)?;
    }
    if lives > 0 {
        soak::run(lives, seed)?;
    }
    Ok(())
}
