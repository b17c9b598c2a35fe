//! Spares: VMs that boot before any pool needs them.
//!
//! A spare's identity is complete except for the pool. A shim takes a spare by writing the pool
//! into the identity, and only then does a pod enter the VM. So no two pools ever use one VM.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use slog::info;
use squeezy_config::{Config, DEFAULT_PATH};
use squeezy_error::{Context, Result};
use squeezy_layout::{SHIM, Version};

use super::links::link_of_spare;
use super::lock::{Lock, lock};
use super::spawn;
use crate::stamp::Stamp;
use crate::{IDENTITY, Identity, Pool, VmDir};

/// The argument that makes the shim's program fill a [`SpareOrder`], given as JSON in the next one.
pub const SPARES_ARGUMENT: &str = "spares";
const RECORD: &str = "spare.json";

/// A request to start the spares that a config wants for a tenant. After an upgrade, a spare passes
/// its order to the new release's program, so the format must stay compatible.
#[derive(Clone, Serialize, Deserialize)]
pub struct SpareOrder {
    /// `None` is the default file.
    pub config: Option<PathBuf>,
    pub tenant: String,
    /// As in an [`Identity`].
    pub pods_cgroup: Option<PathBuf>,
}

/// The order and the files that a spare was made from.
#[derive(Serialize, Deserialize)]
struct Origin {
    order: SpareOrder,
    made: SystemTime,
    shim: Stamp,
    /// The config, and the VM's programs.
    files: Vec<Stamp>,
}

impl Origin {
    fn is_current(&self) -> bool {
        self.shim.is_current() && self.files.iter().all(Stamp::is_current)
    }
}

/// The spares that pods with this identity could take, the oldest first.
fn matching_spares(identity: &Identity, _: &Lock) -> Result<Vec<VmDir>> {
    let mut wanted = identity.clone();
    wanted.pool = Pool::SPARE;
    wanted.config = None;
    let mut spares = VmDir::live().context("list the VMs")?;
    spares.retain(|vm| {
        vm.identity().is_ok_and(|found| found == wanted) && vm.is_in_pool() == Ok(true)
    });
    spares.retain(|vm| !vm.is_outdated());
    spares.sort_by_cached_key(|vm| vm.origin().map(|origin| origin.made));
    Ok(spares)
}

/// Gives a spare to the pool of this identity, whose link is to be `link`.
pub(super) fn take(identity: &Identity, link: &Path, lock: &Lock) -> Result<Option<VmDir>> {
    let Some(vm) = matching_spares(identity, lock)?.into_iter().next() else {
        return Ok(None);
    };
    vm.save(IDENTITY, identity)?;
    vm.publish()?;
    fs::rename(link_of_spare(&vm), link).context("link the pool to a spare")?;
    info!(vm.logger(), "spare taken"; "pool" => identity.pool.to_string());
    Ok(Some(vm))
}

impl SpareOrder {
    /// Starts the missing spares, and does not wait for them to boot.
    pub async fn fill(&self) -> Result<()> {
        let version = Version::own()?;
        let shim = Stamp::of(&version.prefix().join(SHIM));
        // Stamp the config before reading it, so that no change goes unseen.
        let file = Stamp::of(self.config.as_deref().unwrap_or(Path::new(DEFAULT_PATH)));
        let config = Config::load(self.config.as_deref())?;
        let pods = self.pods_cgroup.clone();
        let identity = Identity::planned(Pool::SPARE, &config, &self.tenant, pods)?;
        let plan = &identity.plan;
        let programs = [&plan.vmm, &plan.file_server, &plan.kernel, &plan.initrd];
        let programs = programs.map(|path| Stamp::of(path));
        // No new pod would take them. The new version's first pod starts its own.
        if !version.is_current() {
            return Ok(());
        }

        let lock = lock().await?;
        for _ in matching_spares(&identity, &lock)?.len()..config.spares(&self.tenant) {
            let origin = Origin {
                order: self.clone(),
                made: SystemTime::now(),
                shim: shim.clone(),
                files: [std::slice::from_ref(&file), &programs].concat(),
            };
            let prepare = |vm: &VmDir| vm.save(RECORD, &origin).map(|()| link_of_spare(vm));
            VmDir::start(&identity, prepare, &lock).await?;
        }
        Ok(())
    }
}

impl VmDir {
    fn origin(&self) -> Option<Origin> {
        self.load(RECORD).ok()?
    }

    /// Whether the config or a program has changed since this spare was made.
    fn is_outdated(&self) -> bool {
        !self.origin().is_some_and(|origin| origin.is_current())
    }

    /// Whether this spare is outdated, and its order could be filled again. While the config is
    /// invalid the spare stays, since nothing else would notice the config's correction.
    pub fn is_due_for_replacement(&self) -> bool {
        let is_stuck = |origin: Origin| {
            origin.shim.is_current() && Config::load(origin.order.config.as_deref()).is_err()
        };
        self.is_outdated() && !self.origin().is_some_and(is_stuck)
    }

    /// Runs the shim's program that is installed now, to fill this spare's order again.
    pub fn order_replacement(&self) -> Result<()> {
        let doing = "replace the spare";
        let origin = self.origin().ok_or("its record is lost").context(doing)?;
        let order = serde_json::to_string(&origin.order).context(doing)?;
        spawn::detached(&origin.shim.path, &[SPARES_ARGUMENT, &order]).context(doing)
    }
}
