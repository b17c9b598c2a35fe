//! How a container's root filesystem reaches the guest.
//!
//! An overlay's layers are exported one by one, and the guest mounts the overlay. If the host
//! mounted it, the guest would see each container's view of a layer as new files, and cache them
//! again.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use containerd_shim_protos::api::Mount;
use nix::errno::Errno;
use nix::mount::{MntFlags, umount2};
use squeezy_api::limits::LAYERS;
use squeezy_api::{Export, ExportId, ExportKind, GuestPaths};
use squeezy_error::{Context, Result};
use squeezy_protocol::agent;

use super::disk::{self, Disk};
use super::guest_path;
use super::submounts::{Access, Binding, HostTree, MountTable};
use crate::spec::unsupported;
use crate::spec::users::IdMaps;

/// The overlay options that make no difference to the files in the layers.
const HARMLESS_OPTIONS: [&str; 5] = [
    "index=off",
    "volatile",
    "fsync=volatile",
    "rw",
    "metacopy=off",
];
/// An empty file that the erofs snapshotter puts beside an upper directory.
const EROFS_MARKER: &str = ".erofslayer";

#[derive(Debug)]
pub struct Overlay {
    lower: Vec<(ExportId, PathBuf)>,
    /// The id of the export that the guest writes to: `scratch`, or `disk`. A bare root has none.
    writable: Option<ExportId>,
    /// The parent directory of `upper` and `work`.
    scratch: PathBuf,
    upper: String,
    work: String,
    /// With a scratch disk, the guest writes to the disk, and sees neither `upper` nor `work`.
    disk: Option<Disk>,
    /// The maps for the lower directories.
    id_maps: Option<IdMaps>,
}

pub enum Rootfs {
    Overlay(Overlay),
    /// A root that is mounted on the host. `cause` says why the guest cannot use an overlay.
    Directory {
        tree: HostTree,
        cause: String,
    },
}

impl Overlay {
    /// Parses containerd's mounts. An error says why the guest cannot mount them as an overlay.
    fn of(mounts: &[Mount]) -> std::result::Result<Self, String> {
        let mount = match mounts {
            [mount] if mount.type_ == "overlay" => mount,
            _ => return Err("the snapshot is not one overlay".into()),
        };
        let (mut lower, mut upper, mut work) = (None, None, None);
        let (mut uids, mut gids) = (None, None);
        for option in &mount.options {
            match option.split_once('=') {
                _ if option.contains('\\') => return Err("a layer's path has an escape".into()),
                Some(("lowerdir", dirs)) => lower = Some(dirs.split(':').map(Into::into).collect()),
                Some(("upperdir", dir)) => upper = Some(Path::new(dir)),
                Some(("workdir", dir)) => work = Some(Path::new(dir)),
                Some(("uidmap", map)) => uids = Some(map),
                Some(("gidmap", map)) => gids = Some(map),
                // This is the spec's SELinux label, which has been checked.
                Some(("context", _)) => {}
                _ if HARMLESS_OPTIONS.contains(&option.as_str()) => {}
                _ => return Err(format!("the overlay has the option {option:?}")),
            }
        }
        let overlay = || Self::with_dirs(lower?, upper?, work?);
        let overlay =
            overlay().ok_or("the overlay has no upper and work directory side by side")?;
        let id_maps = uids.or(gids).map(|_| IdMaps::parse(uids?, gids?));
        let id_maps = id_maps.map(|maps| maps.ok_or("its uidmap or gidmap is not valid"));
        Ok(Self {
            id_maps: id_maps.transpose()?,
            ..overlay
        })
    }

    fn with_dirs(lower: Vec<PathBuf>, upper: &Path, work: &Path) -> Option<Self> {
        let name = |dir: &Path| Some(dir.file_name()?.to_str()?.to_owned());
        (upper.parent() == work.parent()).then_some(Self {
            lower: Vec::from_iter(lower.into_iter().map(|dir| (ExportId::next(), dir))),
            writable: Some(ExportId::next()),
            scratch: upper.parent()?.into(),
            upper: name(upper)?,
            work: name(work)?,
            disk: None,
            id_maps: None,
        })
    }

    /// Whether `scratch` holds only `upper` and `work`. The guest can write to everything in it.
    fn scratch_holds_nothing_else(&self) -> bool {
        self.scratch.read_dir().is_ok_and(|entries| {
            let names = entries.flatten().map(|entry| entry.file_name());
            names.filter(|name| name != EROFS_MARKER).count() == 2
        })
    }
}

impl Rootfs {
    /// Decides how the root reaches the guest, and mounts it on the host if necessary. `root` is
    /// the spec's root path, which is used only if containerd sent no mounts.
    pub async fn prepare(bundle: &Path, root: &Path, mounts: &[Mount]) -> Result<Self> {
        if mounts.is_empty() {
            let cause = "the client has mounted the root itself".into();
            return Self::directory(&bundle.join(root), cause).await;
        }
        let cause = match Overlay::of(mounts) {
            Ok(overlay) => {
                LAYERS.check(overlay.lower.len())?;
                if overlay.scratch_holds_nothing_else() {
                    return Ok(Self::Overlay(overlay));
                }
                "the snapshot has other files beside its upper directory".into()
            }
            Err(cause) => cause,
        };
        let mut options = mounts.iter().flat_map(|mount| &mount.options);
        if options.any(|it| it.starts_with("uidmap=") || it.starts_with("gidmap=")) {
            return unsupported("an id-mapped root whose layers cannot be shared", &cause);
        }
        let target = bundle.join("rootfs");
        for mount in mounts {
            let (kind, source) = (Some(mount.type_.as_str()), Some(mount.source.as_str()));
            let target = target.join(mount.target.trim_start_matches('/'));
            containerd_shim::mount::mount_rootfs(kind, source, &mount.options, target)
                .context("mount the root filesystem")?;
        }
        Self::directory(&target, cause).await
    }

    async fn directory(path: &Path, cause: String) -> Result<Self> {
        let binding = Binding {
            access: Access::ReadWrite,
            is_recursive: true,
            follows_host: false,
            may_set_immutable: false,
        };
        let tree = HostTree::find(path, binding, &MountTable::default()).await?;
        Ok(Self::Directory { tree, cause })
    }

    /// Why the guest will cache the image's files anew for this container, if it will.
    pub fn why_unshared(&self) -> Option<&str> {
        match self {
            Self::Overlay(_) => None,
            Self::Directory { cause, .. } => Some(cause),
        }
    }

    pub fn is_id_mapped(&self) -> bool {
        matches!(self, Self::Overlay(overlay) if overlay.id_maps.is_some())
    }

    /// An overlay's read-only layers.
    pub fn layers(&self) -> Option<impl Iterator<Item = &Path>> {
        match self {
            Self::Overlay(overlay) => Some(overlay.lower.iter().map(|(_, dir)| dir.as_path())),
            Self::Directory { .. } => None,
        }
    }

    /// Leaves an overlay's writable layer out, for a container that will not even make mount points.
    pub fn make_bare(&mut self) {
        if let Self::Overlay(overlay) = self {
            overlay.writable = None;
        }
    }

    /// Puts an overlay's writable layer on its scratch disk, if it has one. With `is_wanted`, a
    /// layer that is still empty gets a new disk.
    pub fn use_disk(&mut self, is_wanted: bool) -> Result<()> {
        if let Self::Overlay(overlay) = self {
            let upper = overlay.scratch.join(&overlay.upper);
            let is_empty = || upper.read_dir().is_ok_and(|mut all| all.next().is_none());
            overlay.disk = Disk::find(&upper, disk::IN_ROOT, || is_wanted && is_empty())?;
        }
        Ok(())
    }

    pub fn exports(&self) -> Vec<(ExportId, Export)> {
        let overlay = match self {
            Self::Overlay(overlay) => overlay,
            Self::Directory { tree, .. } => return tree.exports(),
        };
        let layer = |(id, dir): &(_, PathBuf)| (*id, Export::new(dir.clone(), ExportKind::Layer));
        let scratch = || Export::new(overlay.scratch.clone(), ExportKind::Scratch);
        let writable = overlay.disk.as_ref().map_or_else(scratch, Disk::export);
        Vec::from_iter(
            (overlay.lower.iter().map(layer)).chain(overlay.writable.zip(Some(writable))),
        )
    }

    pub fn in_guest(&self, paths: &GuestPaths) -> Result<agent::Rootfs> {
        let mut rootfs = agent::Rootfs::new();
        match self {
            Self::Overlay(overlay) => {
                let layers = overlay.lower.iter().map(|(id, _)| guest_path(paths, *id));
                rootfs.lower = layers.collect::<Result<_>>()?;
                // overlayfs refuses a repeated layer, and the higher copy hides the lower anyway.
                let mut seen = HashSet::new();
                rootfs.lower.retain(|path| seen.insert(path.clone()));
                rootfs.id_maps = overlay.id_maps.as_ref().map(IdMaps::in_guest).into();
                let Some(writable) = overlay.writable else {
                    rootfs.is_bare = true;
                    return Ok(rootfs);
                };
                let writable = guest_path(paths, writable)?;
                if let Some(disk) = &overlay.disk {
                    rootfs.disk = Some(disk.in_guest(writable)).into();
                } else {
                    rootfs.scratch = writable;
                    (rootfs.upper, rootfs.work) = (overlay.upper.clone(), overlay.work.clone());
                }
            }
            Self::Directory { tree, .. } => {
                rootfs.submounts = tree.submounts(paths);
                rootfs.restrictions = tree.restrictions;
                rootfs.lower = vec![guest_path(paths, tree.id)?];
            }
        }
        Ok(rootfs)
    }
}

pub fn unmount(bundle: &Path) -> Result<()> {
    let flags = MntFlags::MNT_DETACH | MntFlags::UMOUNT_NOFOLLOW;
    loop {
        match umount2(&bundle.join("rootfs"), flags) {
            Ok(()) => {}
            Err(Errno::EINVAL | Errno::ENOENT) => return Ok(()),
            Err(error) => return Err(error).context("unmount the root filesystem"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn overlay(options: &str) -> Option<Overlay> {
        Overlay::of(&[Mount {
            type_: "overlay".into(),
            options: options.split(',').map(Into::into).collect(),
            ..Default::default()
        }])
        .ok()
    }

    #[test]
    fn takes_containerds_overlay_apart() {
        let options = "index=off,workdir=/s/3/work,upperdir=/s/3/fs,lowerdir=/s/2/fs:/s/1/fs";
        let parts = overlay(options).unwrap();
        assert!(
            parts
                .lower
                .iter()
                .map(|(_, dir)| dir)
                .eq(["/s/2/fs", "/s/1/fs"].map(Path::new))
        );
        assert_eq!(parts.scratch, Path::new("/s/3"));
        assert_eq!([parts.upper, parts.work], ["fs", "work"]);
    }

    #[test]
    fn leaves_any_other_overlay_to_the_host() {
        assert!(overlay("lowerdir=/a:/b").is_none());
        assert!(overlay("lowerdir=/a,upperdir=/b/fs,workdir=/c/work").is_none());
        assert!(overlay("lowerdir=/a,upperdir=/b/fs,workdir=/b/work,userxattr").is_none());
    }
}
