//! A VM's identity, which decides the pods that may share it.

use std::fmt;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use squeezy_config::{Config, VmPlan};
use squeezy_error::Result;

/// The version of a VM's files, of the calls on a lease, and of what a shim expects of the guest.
///
/// A pod joins only a VM of its shim's version, and only a supervisor of that version takes the VM
/// over. Raise it with any change that the last release's shim, supervisor or guest would not understand.
pub const VERSION: u32 = 3;

/// The name of a set of containers that share a VM.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pool {
    /// containerd's namespace.
    pub namespace: String,
    pub kubernetes_namespace: Option<String>,
    /// From the annotation `io.containerd.squeezy.pool`.
    pub split: Option<String>,
}

impl Pool {
    /// The pool of a spare VM. No real pool equals it, since containerd allows no empty namespace.
    pub const SPARE: Self = Self {
        namespace: String::new(),
        kubernetes_namespace: None,
        split: None,
    };

    /// The containerd namespace of the pools that `squeezy check` boots.
    pub const CHECK_NAMESPACE: &str = "squeezy-check";

    /// The part of the name that a pod's author cannot choose.
    pub fn tenant(&self) -> String {
        match &self.kubernetes_namespace {
            Some(inner) => format!("{}/{inner}", self.namespace),
            None => self.namespace.clone(),
        }
    }
}

impl fmt::Display for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if *self == Self::SPARE {
            return f.write_str("+spare");
        }
        write!(f, "{}", self.tenant().escape_debug())?;
        match &self.split {
            Some(split) => write!(f, ":{}", split.escape_debug()),
            None => Ok(()),
        }
    }
}

/// A VM's version, pool and settings. After an upgrade, or a config change that needs a reboot, new
/// pods get a new VM while the old VM drains.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Identity {
    pub version: u32,
    pub pool: Pool,
    pub plan: VmPlan,
    /// The kubelet's parent cgroup for all pods, if the VM is to run inside it.
    pub pods_cgroup: Option<PathBuf>,
    /// The config file that the VM's first pod named, if any. Edits of that file apply to the VM.
    pub config: Option<PathBuf>,
}

impl Identity {
    /// The identity of a VM that this program would boot.
    pub fn new(pool: Pool, plan: VmPlan) -> Self {
        Self {
            version: VERSION,
            pool,
            plan,
            pods_cgroup: None,
            config: None,
        }
    }

    /// Whether a VM with this identity can switch to `other` without a reboot.
    pub fn can_become(&self, other: &Self) -> bool {
        let mut tuned = self.clone();
        tuned.plan = tuned.plan.tuned_like(&other.plan);
        tuned == *other
    }

    /// The identity of a VM with the settings that a config has for this tenant.
    pub fn planned(
        pool: Pool,
        config: &Config,
        tenant: &str,
        pods_cgroup: Option<PathBuf>,
    ) -> Result<Self> {
        let plan = match &pods_cgroup {
            Some(pods) => config.plan_among(tenant, pods)?,
            None => config.plan(tenant)?,
        };
        Ok(Self {
            pods_cgroup,
            ..Self::new(pool, plan)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_edit_of_its_own_config_that_needs_no_boot_keeps_a_vm() {
        let dir = tempfile::tempdir().unwrap();
        let identity = |file: &str, text: &str| {
            let path = dir.path().join(file);
            std::fs::write(&path, format!("[vm]\n{text}")).unwrap();
            let config = Config::load(Some(&path)).unwrap();
            let mut identity = Identity::planned(Pool::SPARE, &config, "", None).unwrap();
            identity.config = Some(path);
            identity
        };
        let running = identity("one", "sleep_after_seconds = 9");
        for (file, text, is_kept) in [
            ("one", "sleep_after_seconds = 5\nidle_seconds = 1", true),
            ("one", "sleep_after_seconds = 9\ncache_seconds = 1", true),
            ("one", "sleep_after_seconds = 9\ntimeout_seconds = 1", true),
            ("one", "sleep_after_seconds = 9\nsysctls.a.b = 1", true),
            ("one", "sleep_after_seconds = 9\nmax_memory = '1Gi'", false),
            (
                "one",
                "sleep_after_seconds = 9\nsleep_directory = '/'",
                false,
            ),
            ("one", "", false),
            ("other", "sleep_after_seconds = 5", false),
        ] {
            assert_eq!(running.can_become(&identity(file, text)), is_kept, "{text}");
        }
    }
}
