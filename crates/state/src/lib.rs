//! The state directory, `/run/squeezy`. `docs/internals/architecture.md` lists its files.

mod config_watch;
pub mod counters;
mod ended;
mod failures;
mod identity;
mod log;
mod pool;
pub mod process;
mod read_only;
mod records;
mod stamp;
pub mod vmm_file;

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use nix::mount::{MntFlags, umount2};
use serde::{Deserialize, Serialize};
use squeezy_config::VmPlan;
use squeezy_error::{Context, Error, Result};
use squeezy_util::share::Share;

pub use self::config_watch::ConfigWatch;
pub use self::failures::CAUSE;
pub use self::identity::{Identity, Pool, VERSION};
pub use self::pool::PoolPolicy;
pub use self::pool::spares::{SPARES_ARGUMENT, SpareOrder};
pub use self::pool::spawn::{SUPERVISOR_ARGUMENT, set_supervisor_program};
pub use self::records::pod_record;

pub const STATE_DIR: &str = "/run/squeezy";
const VMS_DIR: &str = "vms";
const FAILURES_DIR: &str = "failures";
const STOPPED_DIR: &str = "stopped";

// The files in a VM's directory that every version has.
pub const SOCKET: &str = "supervisor.sock";
pub const IDENTITY: &str = "vm.json";
pub const CONSOLE_LOG: &str = "console.log";
pub const SUPERVISOR_LOG: &str = "supervisor.log";

const STALLED: &str = "stalled";

/// The VMM's socket directory: the only place where it may create files. Removed after the boot.
pub const VMM_SOCKET_DIR: &str = "vmm";

/// The part of an [`Identity`] that is the same in every version.
#[derive(Serialize, Deserialize)]
pub struct Header {
    pub version: u32,
    pub pool: Pool,
}

/// A VM's directory. It holds all that a supervisor needs to take the running VM over.
#[derive(Clone, Debug)]
pub struct VmDir(PathBuf);

impl VmDir {
    pub fn at(path: PathBuf) -> Self {
        Self(path)
    }

    fn all_in(parent: &str) -> io::Result<Vec<Self>> {
        match fs::read_dir(Path::new(STATE_DIR).join(parent)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
            entries => Ok(entries?.flatten().map(|entry| Self(entry.path())).collect()),
        }
    }

    /// The directories of the VMs that are booting or running.
    pub fn live() -> io::Result<Vec<Self>> {
        Self::all_in(VMS_DIR)
    }

    /// The records of the last VMs that failed, each with the identity, the logs and the [`CAUSE`].
    pub fn failed() -> io::Result<Vec<Self>> {
        Self::all_in(FAILURES_DIR)
    }

    /// The records of the last VMs that stopped without a failure, each with the identity and the logs.
    pub fn stopped() -> io::Result<Vec<Self>> {
        Self::all_in(STOPPED_DIR)
    }

    /// Whether this is a VM's own directory, and not the record of one that has ended.
    pub fn is_live(&self) -> bool {
        self.0.parent().is_some_and(|dir| dir.ends_with(VMS_DIR))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    /// The VM's name, which is random.
    pub fn name(&self) -> String {
        let name = self.0.file_name().unwrap_or_default();
        name.to_string_lossy().into()
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    /// Reads the VM's version and pool, or `None` while the directory is being made or removed.
    pub fn header(&self) -> Result<Option<Header>> {
        self.load(IDENTITY)
    }

    pub fn identity(&self) -> Result<Identity> {
        let missing = || Error::Lost(format!("{IDENTITY}: it is missing"));
        self.load(IDENTITY)?.ok_or_else(missing)
    }

    /// Records the VM's current settings.
    pub fn save_plan(&self, plan: VmPlan) -> Result<()> {
        let mut identity = self.identity()?;
        identity.plan = plan;
        self.save(IDENTITY, &identity)
    }

    /// Whether a shim's request for stats has timed out, and the guest has answered no shim since.
    pub fn is_stalled(&self) -> bool {
        self.file(STALLED).exists()
    }

    pub fn set_stalled(&self, is_stalled: bool) {
        // It is only a hint, and the directory may have gone.
        let _ = match is_stalled {
            true => fs::write(self.file(STALLED), ""),
            false => fs::remove_file(self.file(STALLED)),
        };
    }

    /// Removes the directory. This never descends into a share, where users' own files are mounted.
    fn remove(&self) -> Result<()> {
        let doing = format!("remove {}", self.0.display());
        self.unpublish().context(&doing)?;
        for share in Share::ALL {
            // A failed boot may not have made the share. If a share stays, the removal below fails.
            let path = self.file(share.tag());
            let _ = umount2(&path, MntFlags::MNT_DETACH | MntFlags::UMOUNT_NOFOLLOW);
            let _ = fs::remove_dir(path);
        }
        let _ = fs::remove_dir_all(self.file(VMM_SOCKET_DIR));
        for entry in fs::read_dir(&self.0).context(&doing)? {
            let removed = entry.and_then(|entry| fs::remove_file(entry.path()));
            removed.context(&doing)?;
        }
        fs::remove_dir(&self.0).context(&doing)
    }
}
