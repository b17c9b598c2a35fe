//! All of the host's files that one container gets: its root and its volumes.

use std::path::Path;
use std::sync::Arc;

use containerd_shim_protos::api::Mount;
use slog::Logger;
use squeezy_host::api::Export;
use squeezy_host::client::Lease;
use squeezy_host::config::ScratchDisk;
use squeezy_host::error::Result;
use squeezy_protocol::agent::CreateRequest;
use tokio_util::task::AbortOnDropHandle;

use crate::rootfs::Rootfs;
use crate::spec::{GuestSpec, PodMounts, Volumes};
use crate::submounts;

pub struct Files {
    pub volumes: Volumes,
    pub rootfs: Rootfs,
}

impl Files {
    /// `root` has the mounts that containerd sent for the root.
    pub async fn plan(
        spec: &mut GuestSpec,
        bundle: &Path,
        root: &[Mount],
        pod: &mut PodMounts,
    ) -> Result<Self> {
        let volumes = spec.plan_mounts(bundle, pod).await?;
        let rootfs = Rootfs::prepare(bundle, spec.root(), root).await?;
        Ok(Self { volumes, rootfs })
    }

    /// Moves to scratch disks what `setting` names. Only CRI's containers have any.
    pub fn use_disks(
        &mut self,
        setting: ScratchDisk,
        spec: &GuestSpec,
        pod: &mut PodMounts,
    ) -> Result<()> {
        if !spec.is_of_cri() || spec.is_pause {
            return Ok(());
        }
        (self.rootfs).use_disk(setting != ScratchDisk::None && spec.has_writable_root())?;
        self.volumes.use_disks(pod, setting == ScratchDisk::All)
    }

    pub fn exports(&self) -> Vec<Export> {
        [self.volumes.exports(), self.rootfs.exports()].concat()
    }

    /// Describes them in a request and in the spec. `paths` are the guest's for [`Self::exports`].
    pub fn describe(
        mut self,
        paths: Vec<String>,
        spec: &mut GuestSpec,
        request: &mut CreateRequest,
    ) -> Exported {
        let mut rest = paths.clone().into_iter();
        request.tmpfs = self.volumes.tmpfs();
        request.volumes = self
            .volumes
            .in_guest(spec.mounts_mut(), request.pod, &mut rest);
        request.rootfs = Some(self.rootfs.in_guest(&mut rest)).into();
        let volumes = self.volumes;
        Exported { volumes, paths }
    }
}

/// The files of a container that the guest has been told of.
pub struct Exported {
    volumes: Volumes,
    paths: Vec<String>,
}

impl Exported {
    /// Starts to pass the host's mounts on, if any volume asks for that.
    pub fn follow_host(
        self,
        lease: &Arc<Lease>,
        container: u64,
        log: &Logger,
    ) -> Result<Option<AbortOnDropHandle<()>>> {
        let volumes = self.volumes.into_following();
        if volumes.is_empty() {
            return Ok(None);
        }
        submounts::follow(lease.clone(), container, self.paths, volumes, log.clone()).map(Some)
    }
}
