//! The JSON records in a VM's directory, from which a new supervisor takes the VM over.

use std::fs;
use std::io::ErrorKind::NotFound;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use squeezy_error::{Context, Error, Result};
use squeezy_util::tolerate;

use crate::VmDir;
use crate::process::ProcessId;

/// The name of the record of the pod with this number.
pub fn pod_record(pod: u64) -> String {
    format!("pod-{pod}.json")
}

impl VmDir {
    /// Replaces a record atomically.
    pub fn save(&self, name: &str, value: &impl Serialize) -> Result<()> {
        let (file, draft) = (self.file(name), self.file(&format!("{name}.new")));
        let doing = format!("write {}", file.display());
        let json = serde_json::to_vec(value).context(&doing)?;
        let saved = fs::write(&draft, json).and_then(|()| fs::rename(&draft, file));
        (saved.inspect_err(|_| _ = fs::remove_file(&draft))).context(&doing)
    }

    /// Reads a record. Returns `None` if it is missing, and [`Error::Lost`] if it is damaged.
    pub fn load<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        let doing = format!("read {}", self.file(name).display());
        match fs::read(self.file(name)) {
            Err(error) if error.kind() == NotFound => Ok(None),
            json => serde_json::from_slice(&json.context(&doing)?)
                .map_err(|error| Error::Lost(format!("{doing}: {error}"))),
        }
    }

    /// Removes a record, if it exists.
    pub fn forget(&self, name: &str) -> Result<()> {
        tolerate(NotFound, fs::remove_file(self.file(name))).context(format_args!("remove {name}"))
    }

    /// The numbers of the pods that have a record.
    pub fn recorded_pods(&self) -> Result<Vec<u64>> {
        let entries = fs::read_dir(self.path()).context("list the VM's records")?;
        let number = |name: &str| {
            let digits = name.strip_prefix("pod-")?.strip_suffix(".json")?;
            digits.parse().ok()
        };
        let numbers = (entries.flatten()).filter_map(|entry| number(entry.file_name().to_str()?));
        Ok(numbers.collect())
    }

    /// Whether the shim of any of the VM's pods is running. Every version records shims alike.
    pub(crate) fn has_a_live_shim(&self) -> Result<bool> {
        #[derive(Deserialize)]
        struct Pod {
            shim: Option<ProcessId>,
        }

        // If a record is unreadable and its shim lives, that shim has replaced the supervisor.
        let shim = |pod| self.load::<Pod>(&pod_record(pod)).ok()??.shim;
        let mut shims = self.recorded_pods()?.into_iter().filter_map(shim);
        Ok(shims.any(ProcessId::is_alive))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_damaged_record_is_told_from_a_missing_one_and_is_still_listed() {
        let temporary = tempfile::tempdir().unwrap();
        let (dir, name) = (VmDir::at(temporary.path().into()), pod_record(7));
        dir.save(&name, &[1, 2]).unwrap();
        assert_eq!(dir.load(&name), Ok(Some([1, 2])));

        fs::write(dir.file(&name), "[1,").unwrap();
        assert!(matches!(dir.load::<[u8; 2]>(&name), Err(Error::Lost(_))));
        assert_eq!(dir.recorded_pods(), Ok(vec![7]));

        dir.forget(&name).unwrap();
        assert_eq!(dir.load::<()>(&name), Ok(None));
        assert_eq!(dir.path().read_dir().unwrap().count(), 0);
    }
}
