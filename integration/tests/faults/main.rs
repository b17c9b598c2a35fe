//! What a shared VM must survive, with real parts. Each test ends with nothing left behind.

mod containerd;
mod contention;
mod exhaustion;
mod order;
mod processes;
mod records;
mod stalls;
mod takeover;
mod upgrade;
mod vm;

/// For tests that do harm from inside the guest.
const PRIVILEGED: &str = "security.privileged_pools = ['default']";

#[test]
fn a_short_soak_leaks_nothing() -> anyhow::Result<()> {
    squeezy_integration::soak::run(40, 1)
}
