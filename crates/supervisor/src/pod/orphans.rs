//! The pods of an earlier supervisor, until their shims connect to this one.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::io::ErrorKind;
use std::sync::Arc;

use parking_lot::Mutex;
use slog::{error, warn};
use squeezy_api::limits::PODS;
use squeezy_error::{Context, Error, Result};
use squeezy_state::pod_record;
use squeezy_state::process::{ProcessId, Watched};

use super::{Pod, Record};
use crate::files::Location;
use crate::network::{PodNetwork, Reopened, WiringRecord};
use crate::state::{Data, VmState};

#[derive(Default)]
pub struct Orphans(Mutex<HashMap<u64, Pod>>);

/// Permanent errors. Any supervisor would get them too, so they cost one pod its network and do not
/// fail the takeover.
const PERMANENT_ERRORS: [ErrorKind; 5] = [
    ErrorKind::NotFound,
    ErrorKind::AddrNotAvailable,
    ErrorKind::InvalidInput,
    ErrorKind::PermissionDenied,
    ErrorKind::Unsupported,
];

/// A pod's record and open handles, before the pod is adopted. Dropping this harms no pod.
struct Found {
    number: u64,
    record: Record,
    network: Option<Reopened>,
    shim: Option<Watched>,
}

/// A pod whose record is damaged or missing gets a record with no shim, and so is released.
fn find(state: &VmState, number: u64) -> Result<Found> {
    let missing = || Error::Lost(format!("{} is missing", pod_record(number)));
    let record = match (state.dir.load(&pod_record(number))).and_then(|r| r.ok_or_else(missing)) {
        Err(Error::Lost(cause)) => {
            error!(state.log, "ending a pod whose record is damaged"; "number" => number, "cause" => cause);
            Record {
                name: number.to_string(),
                ..Record::default()
            }
        }
        record => record?,
    };
    let network = match record.network.clone().map(WiringRecord::reopen).transpose() {
        Err(error) if PERMANENT_ERRORS.contains(&error.kind()) => {
            warn!(state.log, "take over the pod's network: {}", error; "pod" => &record.name);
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

/// The pods that have a record, and those that the guest has.
async fn numbers(state: &VmState) -> Result<BTreeSet<u64>> {
    let in_guest = state.usage().await?.partitions.into_iter();
    let in_guest = in_guest.filter(|partition| partition.pod > 0 && partition.container == 0);
    let in_guest = in_guest.map(|partition| partition.pod).take(PODS.most);
    Ok(in_guest.chain(state.dir.recorded_pods()?).collect())
}

/// Rebuilds the ledger and the table of exports from the pods' records. Any other export was being
/// added or withdrawn when the last supervisor died, and is to be withdrawn.
fn restore(data: &mut Data, pods: &mut [Found], mounted: HashSet<Location>) {
    for Found { number, record, .. } in pods {
        data.ledger.restore(*number, record.containers.clone());
        for exports in record.exports.values_mut() {
            exports.retain(|_, export| mounted.contains(&export.location));
            exports.values().for_each(|one| data.exports.restore(one));
        }
    }
    data.busy = Vec::from_iter(mounted.into_iter().filter(|one| !data.exports.has(one)));
}

impl Orphans {
    /// Takes over every pod. A pod is released if its shim ends before it reconnects.
    pub async fn adopt_all(state: &Arc<VmState>) -> Result<Arc<Self>> {
        let orphans = Arc::new(Self::default());
        let (network, port) = (&state.vm.network, &state.vm.port);
        let found = numbers(state).await?.into_iter().map(|n| find(state, n));
        let mut pods = found.collect::<Result<Vec<_>>>()?;
        let mounted = state.vm.shares.locations()?;
        state.change(|data| restore(data, &mut pods, mounted));
        let in_guest = Vec::from_iter(pods.iter().flat_map(|pod| pod.record.tags.clone()));
        // Dropping a channel that no pod has claimed deletes it, so nothing may fail after this.
        let mut channels = network.leftovers(&in_guest)?;
        for found in pods {
            let (number, shim) = (found.number, found.shim);
            let mut pod = Pod::new(state.clone(), number, found.record);
            pod.network = found.network.map(|reopened| {
                PodNetwork::adopt(network, port, number, reopened, &mut channels, &pod.log)
            });
            orphans.0.lock().insert(number, pod);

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

    /// Removes a pod from the orphans and returns it. Only the first claim succeeds.
    pub fn claim(&self, pod: u64) -> Result<Pod> {
        let none = || Error::NotFound(format!("the VM's new supervisor has no pod {pod}"));
        self.0.lock().remove(&pod).ok_or_else(none)
    }
}
