//! What Squeezy saves: the memory that containers hold, less what the host spends on their VMs.

use std::collections::BTreeMap;

use serde::Serialize;
use squeezy_util::Size;

use crate::report::Vm;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Saving {
    pub held_bytes: Size,
    pub spent_bytes: Size,
    /// Negative if the VMs cost more than they save.
    pub saved_bytes: i64,
}

#[derive(Serialize)]
pub struct PoolSaving {
    pub pool: String,
    #[serde(flatten)]
    pub saving: Saving,
}

impl Saving {
    fn new(held_bytes: Size, spent_bytes: Size) -> Self {
        let signed = |size: Size| i64::try_from(size.bytes()).unwrap_or(i64::MAX);
        Self {
            held_bytes,
            spent_bytes,
            saved_bytes: signed(held_bytes) - signed(spent_bytes),
        }
    }

    /// The sum over those of the VMs that answer.
    pub fn of<'a>(vms: impl IntoIterator<Item = &'a Vm>) -> Self {
        let figures = vms.into_iter().flat_map(|vm| &vm.figures);
        figures.fold(Self::default(), |sum, vm| {
            Self::new(
                sum.held_bytes + vm.held_bytes,
                sum.spent_bytes + vm.host_bytes,
            )
        })
    }

    /// The saving as a size, with a minus sign if it is a cost.
    pub fn saved(&self) -> String {
        let sign = if self.saved_bytes < 0 { "-" } else { "" };
        format!("{sign}{}", Size::new(self.saved_bytes.unsigned_abs()))
    }
}

/// The saving of each pool that has a VM that answers.
pub fn by_pool(vms: &[Vm]) -> Vec<PoolSaving> {
    let mut pools = BTreeMap::<_, Vec<_>>::new();
    for vm in vms.iter().filter(|vm| vm.figures.is_some()) {
        pools.entry(vm.pool.clone()).or_default().push(vm);
    }
    let savings = pools.into_iter().map(|(pool, vms)| PoolSaving {
        pool,
        saving: Saving::of(vms),
    });
    savings.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cost_has_a_minus_sign_and_a_lying_guest_overflows_nothing() {
        let saved = |held, spent| Saving::new(held, Size::mib(spent)).saved();
        assert_eq!(saved(Size::mib(300), 100), "200 MiB");
        assert_eq!(saved(Size::mib(30), 100), "-70 MiB");
        assert_eq!(Saving::new(Size::MAX, Size::ZERO).saved_bytes, i64::MAX);
    }
}
