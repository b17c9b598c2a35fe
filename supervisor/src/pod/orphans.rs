//! The pods of an earlier supervisor, until their shims connect to this one.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use slog::{error, warn};
use squeezy_host::error::{Context, Error, Result};
use squeezy_host::state::pod_record;

use super::{Pod, Record};
use crate::driver::Driver;
use crate::network::PodNetwork;

#[derive(Default)]
pub struct Orphans(Mutex<HashMap<u64, Pod>>);

/// A pod whose record is lost gets one with no shim, and so is released.
fn load(driver: &Driver, pod: u64) -> Record {
    let record = driver.dir.load(&pod_record(pod)).unwrap_or_else(|cause| {
        let name = driver.pod_name(pod);
        error!(driver.log, "ending a pod whose record is damaged"; "pod" => name, "cause" => %cause);
        None
    });
    record.unwrap_or_else(|| Record {
        name: driver.pod_name(pod),
        ..Record::default()
    })
}

impl Orphans {
    fn pods(&self) -> MutexGuard<'_, HashMap<u64, Pod>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Takes over every pod in the ledger. One whose shim ends before it has come back is released.
    pub fn adopt_all(driver: &Arc<Driver>) -> Result<Arc<Self>> {
        let (orphans, vm) = (Arc::new(Self::default()), &driver.vm);
        let records = Vec::from_iter(driver.pods().into_iter().map(|n| (n, load(driver, n))));
        let in_guest = Vec::from_iter(records.iter().flat_map(|(_, record)| record.tags.clone()));
        // Those that no pod claims are removed as they are dropped.
        let mut channels = vm.network.leftovers(&in_guest)?;
        for (number, record) in records {
            let mut pod = Pod::new(driver.clone(), number, record);
            pod.network = pod.record.network.clone().and_then(|record| {
                let (network, guest, log) = (&vm.network, &vm.guest, &pod.log);
                let adopted = PodNetwork::adopt(network, guest, number, record, &mut channels, log);
                adopted.inspect_err(|error| warn!(log, "{}", error)).ok()
            });
            let shim = pod.record.shim.map(|shim| shim.watch());
            let shim = shim.transpose().context("watch a shim")?;
            orphans.pods().insert(number, pod);

            let orphans = orphans.clone();
            tokio::spawn(async move {
                if let Some(shim) = shim {
                    shim.ended().await;
                }
                if let Ok(pod) = orphans.claim(number) {
                    pod.release().await;
                }
            });
        }
        Ok(orphans)
    }

    /// Hands a pod over. It can be claimed once.
    pub fn claim(&self, pod: u64) -> Result<Pod> {
        let none = || Error::NotFound(format!("the VM's new supervisor has no pod {pod}"));
        self.pods().remove(&pod).ok_or_else(none)
    }
}
