//! `make soak`.

use anyhow::Result;
use clap::Parser;

#[derive(Parser)]
#[command(about = "Runs container lives among faults, and then looks for leaks")]
struct Arguments {
    #[arg(long, default_value_t = 1000)]
    lives: usize,
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

fn main() -> Result<()> {
    let Arguments { lives, seed } = Arguments::parse();
    squeezy_integration::soak::run(lives, seed)
}
