//! Every kind of memory grows, has an owner and goes back, with a neighbour as the witness.

mod cache;
mod full;
mod host_files;
mod kernel;
mod pods;

use anyhow::{Result, ensure};
use squeezy_integration::{Node, Size, eventually};

const KILLED: i32 = 137;

/// Waits until the host spends at most `slack` more on the guest than `before`.
fn wait_until_back(node: &Node, before: Size, slack: Size) -> Result<()> {
    eventually(|| {
        let (now, vm) = (node.host_memory()?, node.vm()?);
        ensure!(now <= before + slack, "{before} has become {now}: {vm:?}");
        Ok(())
    })
}
