//! The pods of an earlier supervisor, until their shims connect to this one.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use slog::{error, warn};
use squeezy_host::error::{Context, Error, Result};
use squeezy_host::process::{ProcessId, Watched};
use squeezy_host::state::pod_record;

use super::{Pod, Record};
use crate::driver::Driver;
use crate::network::{PodNetwork, Reopened, WiringRecord};

#[derive(Default)]
pub struct Orphans(Mutex<HashMap<u64, Pod>>);

/// Errors that another supervisor would meet too, and that must not keep it from the other pods.
const LASTING: [ErrorKind; 5] = [
    ErrorKind::NotFound,
    ErrorKind::AddrNotAvailable,
    ErrorKind::InvalidInput,
    ErrorKind::PermissionDenied,
    ErrorKind::Unsupported,
];

/// What there is of a pod before it is adopted. Dropping it harms no pod.
struct Found {
    number: u64,
    record: Record,
    network: Option<Reopened>,
    shim: Option<Watched>,
}

/// A pod whose record is lost gets one with no shim, and so is released.
fn find(driver: &Driver, number: u64) -> Result<Found> {
    let name = driver.pod_name(number);
    let record = match driver.dir.load(&pod_record(number)) {
        Err(Error::Lost(cause)) => {
            error!(driver.log, "ending a pod whose record is damaged"; "pod" => &name, "cause" => cause);
            None
        }
        record => record?,
    };
    let record = record.unwrap_or_else(|| Record {
        name,
        ..Record::default()
    });
    let network = match record.network.clone().map(WiringRecord::reopen).transpose() {
        Err(error) if LASTING.contains(&error.kind()) => {
            warn!(driver.log, "take over the pod's network: {}", error; "pod" => &record.name);
            None
        }
        network => network.context("take over a pod's network")?,
    };
    let shim = record.shim.map(ProcessId::watch).transpose();
    Ok(Found {
        number,
        record,
        network,
        shim: shim.context("watch a shim")?,
    })
}

impl Orphans {
    fn pods(&self) -> MutexGuard<'_, HashMap<u64, Pod>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Takes over every pod in the ledger. One whose shim ends before it has come back is released.
    pub fn adopt_all(driver: &Arc<Driver>) -> Result<Arc<Self>> {
        let (orphans, vm) = (Arc::new(Self::default()), &driver.vm);
        let found = driver.pods().into_iter().map(|pod| find(driver, pod));
        let found = found.collect::<Result<Vec<_>>>()?;
        let in_guest = Vec::from_iter(found.iter().flat_map(|pod| pod.record.tags.clone()));
        // Those that no pod claims are removed as they are dropped, so nothing may fail after this.
        let mut channels = vm.network.leftovers(&in_guest)?;
        for Found {
            number,
            record,
            network,
            shim,
        } in found
        {
            let mut pod = Pod::new(driver.clone(), number, record);
            pod.network = network.map(|reopened| {
                PodNetwork::adopt(
                    &vm.network,
                    &vm.guest,
                    number,
                    reopened,
                    &mut channels,
                    &pod.log,
                )
            });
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
