//! A container's bundle in the guest: a directory with its spec, and its root mounted there.
//!
//! Everything here blocks, for as long as the host takes to serve the container's files.

use std::fs;
use std::path::PathBuf;

use oci_spec::runtime::Spec;
use squeezy_protocol::agent::CreateRequest;
use squeezy_protocol::guest::Share;

use crate::error::{Context, Error, Result};
use crate::sub_path::SubPath;
use crate::{helper, rootfs, shares};

pub struct Bundle {
    pub path: PathBuf,
}

impl Bundle {
    pub fn of(container: u64) -> Self {
        let path = format!("/run/containers/{container}").into();
        Self { path }
    }

    fn root(&self) -> String {
        format!("{}/rootfs", self.path.display())
    }

    /// Mounts the root and all that the spec will bind, and points the spec at them. The subPaths
    /// must be held until the container has mounts of its own.
    pub fn mount(&self, spec: &mut Spec, request: &CreateRequest) -> Result<Vec<SubPath>> {
        let root = self.root();
        rootfs::mount(&request.rootfs, &root)?;
        let mut sub_paths = Vec::new();
        for tmpfs in request.tmpfs.iter().filter(|t| !t.sub_path.is_empty()) {
            let sub_path = SubPath::mount(request.pod, tmpfs, &self.path)?;
            let mut mounts = spec.mounts_mut().iter_mut().flatten();
            if let Some(mount) = mounts.nth(tmpfs.mount as usize) {
                mount.set_source(Some(sub_path.path.as_str().into()));
            }
            sub_paths.push(sub_path);
        }
        let sources = spec.mounts().iter().flatten();
        for source in sources.filter_map(|mount| mount.source().as_ref()?.to_str()) {
            if source.starts_with(&Share::Volumes.mount_point()) {
                shares::automount(source)?;
            }
        }
        for path in &request.automounts {
            // The host may have unmounted it since, or may have another mount over it.
            let _ = shares::automount(path);
        }
        let spec_root = spec.root_mut().get_or_insert_default();
        spec_root.set_path(root.as_str().into());

        let process = spec.process().as_ref();
        let process = process.ok_or_else(|| Error::Invalid("the spec has no process".into()))?;
        rootfs::make_working_dir(&root, process.cwd())?;
        Ok(sub_paths)
    }

    /// Unmounts the root here. A container keeps it in its own namespace until it exits.
    pub fn release_root(&self) -> Result<()> {
        shares::detach(&self.root())
    }

    /// libcontainer leaves a socket behind for each exec, and a probe is an exec every few seconds.
    pub fn remove_exec_sockets(&self) -> Result<()> {
        let doing = "remove an exec's socket";
        for entry in fs::read_dir(helper::state_dir(&self.path))
            .context(doing)?
            .flatten()
        {
            if entry.file_name().to_string_lossy().starts_with("tenant-") {
                fs::remove_file(entry.path()).context(doing)?;
            }
        }
        Ok(())
    }

    pub fn remove(&self) -> Result<()> {
        // Failing here keeps the removal below out of the container's files.
        self.release_root()?;
        fs::remove_dir(self.root()).context("remove the root's mount point")?;
        fs::remove_dir_all(&self.path).context("remove the bundle")
    }
}
