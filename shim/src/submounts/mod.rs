//! A path of the host's with the mounts below it. Each mount is an export of its own, and the guest
//! puts them together again.

mod follow;
mod table;

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use squeezy_host::api::{EXPORT_TIMEOUT, Export, ExportKind};
use squeezy_host::error::{Context, Result, blocking, within};
use squeezy_host::limits::SUBMOUNTS;
use squeezy_protocol::agent::Submount;

pub use self::follow::follow;
use self::table::HostMount;
pub use self::table::{MountTable, restrictions_at};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Access {
    ReadWrite,
    /// Mounts below it stay as they are.
    ReadOnly,
    RecursivelyReadOnly,
}

/// How a path is bound.
#[derive(Clone, Copy, Debug)]
pub struct Binding {
    pub access: Access,
    /// Whether it includes the mounts that are below it at the start.
    pub is_recursive: bool,
    /// Whether mounts below it come and go with the host's.
    pub follows_host: bool,
    /// Whether the container has `CAP_LINUX_IMMUTABLE`.
    pub may_set_immutable: bool,
}

#[derive(Debug)]
pub struct HostTree {
    /// Its canonical path.
    pub top: PathBuf,
    pub binding: Binding,
    /// What the mount that it is on forbids, as `MOUNT_ATTR_` bits.
    pub restrictions: u64,
    /// The guest's path of the top, once that is exported.
    pub source: String,
    /// Each mount that it includes, with the guest's path. That is empty until it is exported.
    below: Vec<(HostMount, String)>,
    /// The mounts that were at the top from the start, and those that a binding that is not
    /// recursive leaves out.
    left_out: Vec<HostMount>,
}

impl HostTree {
    pub async fn find(path: &Path, binding: Binding, table: &MountTable) -> Result<Self> {
        let (doing, path) = (format!("share {path:?}"), path.to_owned());
        let inspect = |top: PathBuf| Ok((top.is_dir(), restrictions_at(&top)?, top));
        let top = blocking(move || Ok(path.canonicalize().and_then(inspect)));
        let top = within(EXPORT_TIMEOUT, "its file system", top).await;
        let (is_dir, restrictions, top) =
            (top.map_err(|error| error.during(&doing))??).context(&doing)?;
        let mounts = match is_dir || binding.follows_host {
            true => table.within(&top).context("list the host's mounts")?,
            false => Vec::new(),
        };
        let is_included = |mount: &HostMount| binding.is_recursive && mount.path != top;
        let (below, left_out): (Vec<_>, _) = mounts.into_iter().partition(is_included);
        SUBMOUNTS.check(below.len())?;
        Ok(Self {
            top,
            binding,
            restrictions,
            source: String::new(),
            below: below
                .into_iter()
                .map(|mount| (mount, String::new()))
                .collect(),
            left_out,
        })
    }

    fn export(&self, path: &Path, kind: ExportKind, read_only: bool) -> Export {
        // What a mount hides may come to light, if the volume follows the host.
        let may_hide = !read_only && !self.binding.follows_host;
        let hiding = self.below.iter().filter(|_| may_hide);
        let inside = hiding.filter_map(|(mount, _)| mount.path.strip_prefix(path).ok());
        Export {
            path: path.into(),
            kind,
            read_only,
            mount_points: inside
                .filter(|p| *p != Path::new(""))
                .map(Into::into)
                .collect(),
            may_set_immutable: self.binding.may_set_immutable && !read_only,
        }
    }

    fn is_read_only(&self, mount: &HostMount) -> bool {
        mount.read_only || self.binding.access == Access::RecursivelyReadOnly
    }

    /// The exports that it does not have yet.
    pub fn exports(&self) -> Vec<Export> {
        let read_only = self.binding.access != Access::ReadWrite;
        let top = self
            .source
            .is_empty()
            .then(|| self.export(&self.top, ExportKind::Volume, read_only));
        let missing = self.below.iter().filter(|(_, source)| source.is_empty());
        let below = missing.map(|(mount, _)| {
            self.export(
                &mount.path,
                ExportKind::Submount(mount.id),
                self.is_read_only(mount),
            )
        });
        top.into_iter().chain(below).collect()
    }

    /// Takes the guest's paths for [`Self::exports`].
    pub fn exported(&mut self, paths: &mut impl Iterator<Item = String>) {
        let below = self.below.iter_mut().map(|(_, source)| source);
        for source in [&mut self.source].into_iter().chain(below) {
            if source.is_empty() {
                *source = paths.next().unwrap_or_default();
            }
        }
    }

    pub fn submounts(&self) -> Vec<Submount> {
        let exported = self.below.iter().filter(|(_, source)| !source.is_empty());
        let submounts = exported.filter_map(|(mount, source)| {
            Some(Submount {
                path: mount
                    .path
                    .strip_prefix(&self.top)
                    .ok()?
                    .as_os_str()
                    .as_bytes()
                    .into(),
                source: source.clone(),
                read_only: self.is_read_only(mount),
                restrictions: mount.restrictions,
                ..Default::default()
            })
        });
        submounts.collect()
    }

    /// Takes over the mounts that the host has now. Returns whether they are others than before.
    fn refresh(&mut self, table: &MountTable) -> Result<bool> {
        let mut now = table.within(&self.top).context("list the host's mounts")?;
        self.left_out
            .retain(|old| now.iter().any(|mount| mount.is(old)));
        now.retain(|mount| !self.left_out.iter().any(|old| mount.is(old)));
        SUBMOUNTS.check(now.len())?;
        let before = self.below.len();
        self.below
            .retain(|(old, _)| now.iter().any(|mount| mount.is(old)));
        now.retain(|mount| !self.below.iter().any(|(old, _)| mount.is(old)));
        let has_changed = self.below.len() < before || !now.is_empty();
        self.below
            .extend(now.into_iter().map(|mount| (mount, String::new())));
        Ok(has_changed)
    }
}
