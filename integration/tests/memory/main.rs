//! Every kind of memory grows, has an owner and goes back, with a neighbour as the witness.

mod cache;
mod full;
mod host_files;
mod kernel;
mod pods;
mod sleep;

use anyhow::{Result, ensure};
use squeezy_integration::{Node, Size, eventually, host};

const KILLED: i32 = 137;

/// Waits until the host spends at most `slack` more on the guest than `before`.
fn wait_until_back(node: &Node, before: Size, slack: Size) -> Result<()> {
    eventually(|| {
        let (now, vm) = (node.host_memory()?, node.vm()?);
        ensure!(now <= before + slack, "{before} has become {now}: {vm:?}");
        Ok(())
    })
}

/// Does the work while the sandbox's processes read that the host has 64 MiB available.
fn while_the_host_is_short(node: &Node, work: impl FnOnce() -> Result<()>) -> Result<()> {
    let _short = host::Meminfo::with(node, "MemAvailable", Size::mib(64))?;
    work()
}
