//! The JSON records in a VM's directory. Each is kept twice, so one damaged file costs nothing.

use std::collections::BTreeSet;
use std::fs;
use std::io::ErrorKind;

use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};

use super::VmDir;
use crate::error::{Context, Error, Result};
use crate::process::ProcessId;

const COPY_SUFFIX: &str = ".copy";
const POD_PREFIX: &str = "pod-";

/// The name of the record of the pod with this number.
pub fn pod_record(pod: u64) -> String {
    format!("{POD_PREFIX}{pod}.json")
}

fn copy_of(name: &str) -> String {
    format!("{name}{COPY_SUFFIX}")
}

/// The name that a record has while it is being written.
fn draft_of(name: &str) -> String {
    format!("{name}.new")
}

impl VmDir {
    /// Replaces a record whole, or not at all.
    pub fn save(&self, name: &str, value: &impl Serialize) -> Result<()> {
        let doing = format!("write {}", self.file(name).display());
        let json = serde_json::to_vec(value).context(&doing)?;
        let new = self.file(&draft_of(name));
        let replace = |name: &str| {
            let replaced = fs::write(&new, &json).and_then(|()| fs::rename(&new, self.file(name)));
            replaced.inspect_err(|_| _ = fs::remove_file(&new))
        };
        let saved = replace(name).and_then(|()| replace(&copy_of(name)));
        saved.context(&doing)
    }

    /// Reads a record, or else its copy. `None` means that there is neither, and [`Error::Lost`] that
    /// neither is whole.
    pub fn load<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        let doing = format!("read {}", self.file(name).display());
        let mut damage = None;
        for file in [name, &copy_of(name)] {
            match fs::read(self.file(file)) {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                json => match serde_json::from_slice(&json.context(&doing)?) {
                    Ok(value) => return Ok(Some(value)),
                    Err(error) => _ = damage.get_or_insert(error),
                },
            }
        }
        damage.map_or(Ok(None), |error| {
            Err(Error::Lost(format!("{doing}: {error}")))
        })
    }

    /// Restores each damaged or missing file from its twin, and returns their names. Only the VM's
    /// supervisor may do this, before it saves anything.
    pub fn repair(&self) -> Result<Vec<String>> {
        let is_whole = |name: &str| -> Result<bool> {
            match fs::read(self.file(name)) {
                Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
                json => Ok(serde_json::from_slice::<IgnoredAny>(&json.context(name)?).is_ok()),
            }
        };
        let mut repaired = Vec::new();
        for name in self.records()? {
            let copy = copy_of(&name);
            let (from, to) = match (is_whole(&name)?, is_whole(&copy)?) {
                (true, false) => (name, copy),
                (false, true) => (copy, name),
                _ => continue,
            };
            fs::copy(self.file(&from), self.file(&to)).context(format_args!("restore {to}"))?;
            repaired.push(to);
        }
        Ok(repaired)
    }

    /// The names of the records of which either file exists.
    fn records(&self) -> Result<BTreeSet<String>> {
        let entries = fs::read_dir(self.path()).context("list the VM's records")?;
        let names = (entries.flatten()).filter_map(|entry| entry.file_name().into_string().ok());
        let names = names.map(|name| name.trim_end_matches(COPY_SUFFIX).to_owned());
        Ok(names.filter(|name| name.ends_with(".json")).collect())
    }

    /// Removes a record. It succeeds if there is none.
    pub fn forget(&self, name: &str) -> Result<()> {
        let files = [&draft_of(name), &copy_of(name), name].map(|name| self.file(name));
        files
            .iter()
            .try_for_each(|file| match fs::remove_file(file) {
                Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
                removed => removed.context(format_args!("remove {}", file.display())),
            })
    }

    /// Whether the shim of any of the VM's pods is running. Every version records them alike.
    pub(super) fn has_a_live_shim(&self) -> Result<bool> {
        #[derive(Deserialize)]
        struct Pod {
            shim: Option<ProcessId>,
        }

        for name in self
            .records()?
            .iter()
            .filter(|name| name.starts_with(POD_PREFIX))
        {
            // If a record is unreadable and its shim lives, that shim has replaced the supervisor.
            let shim = self.load::<Pod>(name).ok().flatten().and_then(|p| p.shim);
            if shim.is_some_and(ProcessId::is_alive) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_outlasts_the_damage_of_either_file() {
        let temporary = tempfile::tempdir().unwrap();
        let dir = VmDir::at(temporary.path().into());
        for file in ["a.json", "a.json.copy"] {
            dir.save("a.json", &[1, 2]).unwrap();
            fs::write(dir.file(file), "[1,").unwrap();
            assert_eq!(dir.load("a.json"), Ok(Some([1, 2])));
            assert_eq!(dir.repair().unwrap(), [file]);
            assert_eq!(fs::read(dir.file(file)).unwrap(), b"[1,2]");
        }
        for file in ["a.json", "a.json.copy"] {
            fs::write(dir.file(file), "").unwrap();
        }
        let error = dir.load::<[u8; 2]>("a.json").unwrap_err();
        assert!(error.to_string().contains("a.json: EOF"), "{error}");

        dir.forget("a.json").unwrap();
        assert_eq!(dir.load::<()>("a.json"), Ok(None));
        assert_eq!(dir.path().read_dir().unwrap().count(), 0);
    }
}
