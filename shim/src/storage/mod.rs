//! The host's files that one container gets: its root and its volumes.

mod disk;
mod disk_wishes;
pub mod env_files;
pub mod rootfs;
pub(crate) mod submounts;
mod volumes;

use std::path::Path;

use containerd_shim_protos::api::Mount;
use squeezy_api::{ExportId, Exported, Exports, GuestPaths};
use squeezy_config::ScratchDisk;
use squeezy_error::{Error, Result};
use squeezy_protocol::agent::CreateRequest;

use self::disk_wishes::Wishes;
use self::rootfs::Rootfs;
pub use self::volumes::{PodMounts, Volumes};
use crate::spec::GuestSpec;

/// The guest's path of an export other than a submount. Only submounts can be gone or left out.
pub fn guest_path(paths: &GuestPaths, id: ExportId) -> Result<String> {
    match paths.get(&id) {
        Some(Exported::At(path)) => Ok(path.clone()),
        _ => Err(Error::Failed(format!(
            "the supervisor gave no path for {id:?}"
        ))),
    }
}

pub struct Files {
    pub volumes: Volumes,
    pub rootfs: Rootfs,
}

impl Files {
    /// Plans the volumes and the root. `root` holds the mounts that containerd sent for the root.
    pub async fn plan(
        spec: &mut GuestSpec,
        bundle: &Path,
        root: &[Mount],
        pod: &mut PodMounts,
    ) -> Result<Self> {
        let volumes = Volumes::plan(spec, bundle, pod).await?;
        let mut rootfs = Rootfs::prepare(bundle, &spec.root, root).await?;
        if spec.is_bare {
            rootfs.make_bare();
        }
        Ok(Self { volumes, rootfs })
    }

    pub fn has_mapped_mount(&self) -> bool {
        self.rootfs.is_id_mapped() || !self.volumes.mapped.is_empty()
    }

    /// Moves the root and emptyDirs to scratch disks, as `setting` and the pod's annotation say.
    /// Only CRI's pods get disks.
    pub fn use_disks(
        &mut self,
        setting: ScratchDisk,
        spec: &GuestSpec,
        pod: &mut PodMounts,
    ) -> Result<()> {
        let wishes = Wishes::new(setting, spec)?;
        if !spec.is_cri() || spec.is_pause {
            return Ok(());
        }
        (self.rootfs).use_disk(setting != ScratchDisk::None && spec.has_writable_root())?;
        self.volumes.use_disks(pod, &wishes)
    }

    pub fn exports(&self) -> Exports {
        Exports::from_iter(self.volumes.exports().chain(self.rootfs.exports()))
    }

    /// Describes the files in `request` and the spec. `paths` are the results of [`Self::exports`].
    pub fn describe(
        &self,
        paths: &GuestPaths,
        spec: &mut GuestSpec,
        request: &mut CreateRequest,
    ) -> Result<()> {
        request.rootfs = Some(self.rootfs.in_guest(paths)?).into();
        self.volumes.describe(paths, spec.mounts_mut(), request)
    }
}
