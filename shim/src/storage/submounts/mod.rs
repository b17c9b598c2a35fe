//! A host path with its submounts. Each is a separate export, and the guest reassembles the tree.

mod follow;
mod table;

use std::fs::FileType;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use squeezy_api::limits::SUBMOUNTS;
use squeezy_api::{EXPORT_TIMEOUT, Export, ExportId, ExportKind, Exported, GuestPaths};
use squeezy_error::{Context, Result, blocking, within};
use squeezy_protocol::agent::Submount;

pub use self::follow::follow;
use self::table::HostMount;
pub use self::table::{MountTable, restrictions_at};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Access {
    ReadWrite,
    /// Only the top is read-only. Submounts keep their own access.
    ReadOnly,
    RecursivelyReadOnly,
}

/// The options of a bind mount.
#[derive(Clone, Copy, Debug)]
pub struct Binding {
    pub access: Access,
    /// Whether the bind includes the submounts that exist at the start.
    pub is_recursive: bool,
    /// Whether submounts come and go with the host's mounts.
    pub follows_host: bool,
    /// Whether the container has `CAP_LINUX_IMMUTABLE`.
    pub may_set_immutable: bool,
}

/// The source of a bind mount on the host, with its submounts.
#[derive(Debug)]
pub struct HostTree {
    /// The source's canonical path.
    pub top: PathBuf,
    /// The type of the file at `top`.
    pub kind: FileType,
    pub binding: Binding,
    /// The restrictions of the mount that holds `top`, as `MOUNT_ATTR_` bits.
    pub restrictions: u64,
    /// The id of the top's export.
    pub id: ExportId,
    /// Each included submount, with the id of its export.
    below: Vec<(HostMount, ExportId)>,
    /// The mounts that were on `top` itself at the start, and the submounts that a non-recursive
    /// bind leaves out.
    left_out: Vec<HostMount>,
}

fn with_new_id(mount: HostMount) -> (HostMount, ExportId) {
    (mount, ExportId::next())
}

impl HostTree {
    pub async fn find(path: &Path, binding: Binding, table: &MountTable) -> Result<Self> {
        let (doing, path) = (format!("share {path:?}"), path.to_owned());
        let inspect = |top: PathBuf| Ok((top.metadata()?.file_type(), restrictions_at(&top)?, top));
        let top = blocking(move || Ok(path.canonicalize().and_then(inspect)));
        let top = within(EXPORT_TIMEOUT, "its file system", top).await;
        let (kind, restrictions, top) = (top.context(&doing)??).context(&doing)?;
        let mounts = match kind.is_dir() || binding.follows_host {
            true => table.within(&top).context("list the host's mounts")?,
            false => Vec::new(),
        };
        let is_included = |mount: &HostMount| binding.is_recursive && mount.path != top;
        let (below, left_out): (Vec<_>, _) = mounts.into_iter().partition(is_included);
        SUBMOUNTS.check(below.len())?;
        Ok(Self {
            top,
            kind,
            binding,
            restrictions,
            id: ExportId::next(),
            below: below.into_iter().map(with_new_id).collect(),
            left_out,
        })
    }

    fn export(&self, path: &Path, kind: ExportKind, read_only: bool) -> Export {
        // If the volume follows the host, an unmount may uncover the files under a mount point.
        let may_hide = !read_only && !self.binding.follows_host;
        let hiding = self.below.iter().filter(|_| may_hide);
        let inside = hiding.filter_map(|(mount, _)| mount.path.strip_prefix(path).ok());
        let inside = inside.filter(|inside| *inside != Path::new(""));
        Export {
            path: path.into(),
            kind,
            read_only,
            mount_points: inside.map(Into::into).collect(),
            may_set_immutable: self.binding.may_set_immutable && !read_only,
        }
    }

    fn is_read_only(&self, mount: &HostMount) -> bool {
        mount.read_only || self.binding.access == Access::RecursivelyReadOnly
    }

    pub fn exports(&self) -> Vec<(ExportId, Export)> {
        let read_only = self.binding.access != Access::ReadWrite;
        let top = self.export(&self.top, ExportKind::Volume, read_only);
        let below = self.below.iter().map(|(mount, id)| {
            let (kind, read_only) = (ExportKind::Submount(mount.id), self.is_read_only(mount));
            (*id, self.export(&mount.path, kind, read_only))
        });
        [(self.id, top)].into_iter().chain(below).collect()
    }

    pub fn submounts(&self, paths: &GuestPaths) -> Vec<Submount> {
        let submounts = self.below.iter().filter_map(|(mount, id)| {
            let path = mount.path.strip_prefix(&self.top).ok()?;
            Some(Submount {
                path: path.as_os_str().as_bytes().into(),
                source: match paths.get(id)? {
                    Exported::At(source) => Some(source.clone()),
                    Exported::LeftOut => None,
                    Exported::Gone => return None,
                },
                read_only: self.is_read_only(mount),
                restrictions: mount.restrictions,
                ..Default::default()
            })
        });
        submounts.collect()
    }

    /// Updates the submounts from the host's table, and drops unmounted submounts from `paths`.
    /// Returns whether anything has changed.
    fn refresh(&mut self, table: &MountTable, paths: &mut GuestPaths) -> Result<bool> {
        let mut now = table.within(&self.top).context("list the host's mounts")?;
        let is_there = |old: &HostMount, now: &[HostMount]| now.iter().any(|mount| mount.is(old));
        self.left_out.retain(|old| is_there(old, &now));
        now.retain(|mount| !is_there(mount, &self.left_out));
        SUBMOUNTS.check(now.len())?;
        let gone = self.below.extract_if(.., |(old, _)| !is_there(old, &now));
        let has_lost = gone.inspect(|(_, id)| drop(paths.remove(id))).count() > 0;
        now.retain(|mount| !self.below.iter().any(|(old, _)| mount.is(old)));
        let has_changed = has_lost || !now.is_empty();
        self.below.extend(now.into_iter().map(with_new_id));
        Ok(has_changed)
    }
}
