//! How a container's root filesystem reaches the guest.
//!
//! An overlay is taken apart and mounted again there. Mounted here, each container's view of a
//! layer would be another file to the guest, and be cached again.

use std::path::{Path, PathBuf};

use containerd_shim_protos::api::Mount;
use nix::errno::Errno;
use nix::mount::{MntFlags, umount2};
use squeezy_host::api::{Access, Export, ExportKind};
use squeezy_host::error::{Context, Result};
use squeezy_host::limits::LAYERS;
use squeezy_protocol::agent;

/// The overlay options that make no difference to the files in the layers.
const HARMLESS_OPTIONS: [&str; 4] = ["index=off", "volatile", "rw", "metacopy=off"];

#[derive(Debug, PartialEq)]
pub enum Rootfs {
    Overlay {
        lower: Vec<PathBuf>,
        /// The parent of the two below.
        scratch: PathBuf,
        upper: String,
        work: String,
    },
    Directory(PathBuf),
}

impl Rootfs {
    /// Decides how the root reaches the guest, and mounts it on the host if it must. `root` is the
    /// spec's, which counts only if containerd sent no mounts.
    pub fn prepare(bundle: &Path, root: &Path, mounts: &[Mount]) -> Result<Self> {
        if mounts.is_empty() {
            return Ok(Self::Directory(bundle.join(root)));
        }
        let overlay = Self::overlay(mounts);
        if let Some(Self::Overlay { lower, .. }) = &overlay {
            LAYERS.check(lower.len())?;
        }
        if let Some(overlay) = overlay.filter(Self::scratch_holds_nothing_else) {
            return Ok(overlay);
        }
        let target = bundle.join("rootfs");
        for mount in mounts {
            let (kind, source) = (Some(mount.type_.as_str()), Some(mount.source.as_str()));
            let target = target.join(mount.target.trim_start_matches('/'));
            containerd_shim::mount::mount_rootfs(kind, source, &mount.options, target)
                .context("mount the root filesystem")?;
        }
        Ok(Self::Directory(target))
    }

    fn overlay(mounts: &[Mount]) -> Option<Self> {
        let [mount] = mounts else { return None };
        let (mut lower, mut upper, mut work) = (None, None, None);
        for option in &mount.options {
            match option.split_once('=') {
                _ if option.contains('\\') => return None,
                Some(("lowerdir", dirs)) => lower = Some(dirs.split(':').map(Into::into).collect()),
                Some(("upperdir", dir)) => upper = Some(Path::new(dir)),
                Some(("workdir", dir)) => work = Some(Path::new(dir)),
                _ if HARMLESS_OPTIONS.contains(&option.as_str()) => {}
                _ => return None,
            }
        }
        let (upper, work) = (upper?, work?);
        let name = |dir: &Path| Some(dir.file_name()?.to_str()?.to_owned());
        (mount.type_ == "overlay" && upper.parent() == work.parent()).then_some(Self::Overlay {
            lower: lower?,
            scratch: upper.parent()?.into(),
            upper: name(upper)?,
            work: name(work)?,
        })
    }

    /// Whether the scratch directory has only those two, since the guest can write all of it.
    fn scratch_holds_nothing_else(&self) -> bool {
        matches!(self, Self::Overlay { scratch, .. }
            if scratch.read_dir().is_ok_and(|entries| entries.count() == 2))
    }

    pub fn exports(&self) -> Vec<Export> {
        let export = |path: &PathBuf, kind| Export {
            path: path.clone(),
            kind,
        };
        match self {
            Self::Overlay { lower, scratch, .. } => {
                let layers = lower.iter().map(|layer| export(layer, ExportKind::Layer));
                layers
                    .chain([export(scratch, ExportKind::Scratch)])
                    .collect()
            }
            Self::Directory(path) => {
                let (access, recursive) = (Access::ReadWrite, true);
                vec![export(path, ExportKind::Volume { access, recursive })]
            }
        }
    }

    /// `paths` are the guest's for [`Self::exports`].
    pub fn in_guest(&self, mut paths: Vec<String>) -> agent::Rootfs {
        let mut rootfs = agent::Rootfs::new();
        if let Self::Overlay { upper, work, .. } = self {
            rootfs.scratch = paths.pop().unwrap_or_default();
            rootfs.upper.clone_from(upper);
            rootfs.work.clone_from(work);
        }
        rootfs.lower = paths;
        rootfs
    }
}

pub fn unmount(bundle: &Path) -> Result<()> {
    loop {
        match umount2(
            &bundle.join("rootfs"),
            MntFlags::MNT_DETACH | MntFlags::UMOUNT_NOFOLLOW,
        ) {
            Ok(()) => {}
            Err(Errno::EINVAL | Errno::ENOENT) => return Ok(()),
            Err(error) => return Err(error).context("unmount the root filesystem"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn overlay(options: &str) -> Option<Rootfs> {
        Rootfs::overlay(&[Mount {
            type_: "overlay".into(),
            options: options.split(',').map(Into::into).collect(),
            ..Default::default()
        }])
    }

    #[test]
    fn takes_containerds_overlay_apart() {
        let expected = Rootfs::Overlay {
            lower: vec!["/s/2/fs".into(), "/s/1/fs".into()],
            scratch: "/s/3".into(),
            upper: "fs".into(),
            work: "work".into(),
        };
        let options = "index=off,workdir=/s/3/work,upperdir=/s/3/fs,lowerdir=/s/2/fs:/s/1/fs";
        assert_eq!(overlay(options), Some(expected));
    }

    #[test]
    fn leaves_any_other_overlay_to_the_host() {
        assert_eq!(overlay("lowerdir=/a:/b"), None);
        assert_eq!(overlay("lowerdir=/a,upperdir=/b/fs,workdir=/c/work"), None);
        assert_eq!(
            overlay("lowerdir=/a,upperdir=/b/fs,workdir=/b/work,userxattr"),
            None
        );
    }
}
