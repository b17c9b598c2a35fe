//! All that the driver knows. This is plain data, with no I/O.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use squeezy_host::api::CpuClaim;
use squeezy_protocol::Size;

use crate::files::{Exports, Place};
use crate::memory::Ledger;

/// The part that the next supervisor needs. It is saved before any answer that depends on it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Saved {
    pub ledger: Ledger,
    pub exports: Exports,
    /// How much of what the guest has unplugged is in the node's tally.
    pub returned: Size,
}

impl Saved {
    pub fn new(partition_memory: Size) -> Self {
        Self {
            ledger: Ledger::new(partition_memory),
            exports: Exports::default(),
            returned: Size::ZERO,
        }
    }
}

pub struct State {
    pub saved: Saved,
    /// Exports that are still to be withdrawn: upper directories in which the guest has a file open
    /// for writing, and what an earlier supervisor left half done.
    pub busy: Vec<Place>,
    /// The ledger's pods that have no shim, and that the guest has so far failed to remove.
    pub leaving: BTreeSet<u64>,
    /// How many pods have joined under this supervisor.
    pub joins: u64,
    pub is_draining: bool,
    /// Once this is true, no pod may join and nothing is saved.
    pub is_stopping: bool,
}

impl State {
    /// Whether no pod needs the VM.
    pub fn is_empty(&self) -> bool {
        (self.saved.ledger.pods().iter()).all(|pod| self.leaving.contains(pod))
    }

    pub fn cpu_claim(&self) -> CpuClaim {
        let entries = self.saved.ledger.containers().map(|(_, entry)| entry);
        crate::cpu::sum(entries.filter(|entry| entry.running))
    }
}
