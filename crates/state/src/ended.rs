//! The logs of VMs that have ended, and how many of them are kept.

use std::collections::HashMap;
use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::SystemTime;

use crate::{CONSOLE_LOG, IDENTITY, STATE_DIR, STOPPED_DIR, SUPERVISOR_LOG, VmDir};

/// How much of the host's memory the logs of VMs that have not failed may take together.
const MAX_BYTES: u64 = 16 << 20;
const KEPT_FILES: [&str; 3] = [IDENTITY, CONSOLE_LOG, SUPERVISOR_LOG];

/// An ended VM's record, and how much it counts towards the bound.
struct Record<T> {
    tenant: String,
    ended: Option<SystemTime>,
    weight: u64,
    dir: T,
}

/// Picks records to delete until the rest fit. Each is the oldest of the tenant that has the most,
/// so a tenant that floods its logs loses only its own.
fn surplus<T>(mut records: Vec<Record<T>>, most: u64) -> Vec<T> {
    records.sort_by_key(|record| record.ended);
    let mut shares = HashMap::<String, u64>::new();
    for record in &records {
        *shares.entry(record.tenant.clone()).or_default() += record.weight;
    }
    let mut surplus = Vec::new();
    while shares.values().sum::<u64>() > most
        && let Some(&largest) = shares.values().max()
        && let Some(oldest) = records.iter().position(|it| shares[&it.tenant] == largest)
    {
        let record = records.remove(oldest);
        shares.insert(record.tenant, largest - record.weight);
        surplus.push(record.dir);
    }
    surplus
}

impl VmDir {
    /// Links the VM's identity and logs into a directory of its name below `parent`.
    pub(crate) fn keep_logs(&self, parent: &str) -> io::Result<Self> {
        let record = Self(Path::new(STATE_DIR).join(parent).join(self.name()));
        fs::create_dir_all(record.path())?;
        for name in KEPT_FILES {
            // A boot may have failed before it had a console.
            let _ = fs::hard_link(self.file(name), record.file(name));
        }
        Ok(record)
    }

    /// For the record of a VM that has failed or stopped, when that happened.
    pub fn ended(&self) -> Option<SystemTime> {
        self.0.metadata().ok()?.modified().ok()
    }

    /// Keeps the logs of this VM, which has stopped, and deletes old ones if there are too many.
    pub(crate) fn record_stop(&self) -> io::Result<()> {
        self.keep_logs(STOPPED_DIR)?;
        let bytes = |dir: &Self| {
            let files = KEPT_FILES.iter().flat_map(|name| dir.file(name).metadata());
            files.map(|file| file.blocks() * 512).sum()
        };
        prune(Self::stopped()?, bytes, MAX_BYTES);
        Ok(())
    }
}

/// Deletes records until the weights of the rest add up to no more than `most`.
pub(crate) fn prune(all: Vec<VmDir>, weight: impl Fn(&VmDir) -> u64, most: u64) {
    let records = all.into_iter().map(|dir| {
        let header = dir.header().ok().flatten();
        Record {
            tenant: header.map(|it| it.pool.tenant()).unwrap_or_default(),
            ended: dir.ended(),
            weight: weight(&dir),
            dir,
        }
    });
    for old in surplus(records.collect(), most) {
        // Another supervisor may be removing it too.
        let _ = fs::remove_dir_all(old.path());
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn the_tenant_with_the_most_loses_its_oldest() {
        let deleted = |most| {
            let all = [("quiet", 1), ("loud", 5), ("loud", 5), ("loud", 5)];
            let records = (0..).zip(all).map(|(second, (tenant, weight))| Record {
                tenant: tenant.into(),
                ended: Some(SystemTime::UNIX_EPOCH + Duration::from_secs(second)),
                weight,
                dir: second,
            });
            surplus(records.collect(), most)
        };
        assert_eq!(deleted(16), [0u64; 0]);
        assert_eq!(deleted(10), [1, 2]);
        assert_eq!(deleted(0), [1, 2, 3, 0]);
    }
}
