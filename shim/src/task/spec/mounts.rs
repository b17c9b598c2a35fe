//! Bind mounts. Their sources are the host's, so each becomes an export or a tmpfs of the pod's.

use std::collections::HashMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::sys::statfs::{TMPFS_MAGIC, statfs};
use oci_spec::runtime::Mount;
use squeezy_protocol::agent::PodTmpfs;
use squeezy_protocol::guest;
use squeezy_protocol::supervisor::{Access, Export, ExportKind};

use super::unsupported;
use crate::error::{Context, Result};

/// The numbers of the pod's tmpfs mounts, by the host's path that each stands for.
#[derive(Default)]
pub struct PodMounts(HashMap<PathBuf, u64>);

enum Source {
    Host(Export),
    Memory(PodTmpfs),
}

/// By index in the spec's mounts.
pub struct Volumes(Vec<(usize, Source)>);

fn has_option(mount: &Mount, names: &[&str]) -> bool {
    (mount.options().iter().flatten()).any(|option| names.contains(&option.as_str()))
}

/// Whether the host's tmpfs only stands in for memory that the pod's containers share.
fn is_pod_memory(source: &Path, sandbox: Option<&str>) -> bool {
    let is_shm = sandbox.is_some_and(|id| source.ends_with(format!("sandboxes/{id}/shm")));
    let is_empty_dir = source
        .parent()
        .is_some_and(|dir| dir.ends_with("kubernetes.io~empty-dir"));
    let is_own_tmpfs = || {
        let device = |path: &Path| path.metadata().map(|metadata| metadata.dev()).ok();
        statfs(source).is_ok_and(|fs| fs.filesystem_type() == TMPFS_MAGIC)
            && device(source) != source.parent().and_then(device)
    };
    (is_shm || is_empty_dir) && is_own_tmpfs()
}

impl PodMounts {
    fn tmpfs(&mut self, source: PathBuf) -> Result<PodTmpfs> {
        let doing = format!("inspect {source:?}");
        let fs = statfs(&source).context(&doing)?;
        let metadata = source.metadata().context(&doing)?;
        let next = self.0.len() as u64;
        Ok(PodTmpfs {
            number: *self.0.entry(source).or_insert(next),
            size: fs.blocks() * fs.block_size().unsigned_abs(),
            mode: metadata.mode() & 0o7777,
            gid: metadata.gid(),
            ..Default::default()
        })
    }
}

fn export(mount: &Mount, path: PathBuf) -> Export {
    let options = mount.options().iter().flatten();
    let access = options.fold(Access::ReadWrite, |access, option| match option.as_str() {
        "ro" if access == Access::ReadWrite => Access::ReadOnly,
        "rro" => Access::RecursivelyReadOnly,
        "rw" | "rrw" => Access::ReadWrite,
        _ => access,
    });
    let recursive = has_option(mount, &["rbind"]);
    Export {
        path,
        kind: ExportKind::Volume { access, recursive },
    }
}

impl Volumes {
    pub fn plan(
        mounts: &mut [Mount],
        bundle: &Path,
        sandbox: Option<&str>,
        pod: &mut PodMounts,
    ) -> Result<Self> {
        let mut sources = Vec::new();
        for (index, mount) in mounts.iter_mut().enumerate() {
            if mount.typ().as_deref() != Some("bind") && !has_option(mount, &["bind", "rbind"]) {
                continue;
            }
            let field = format!("the mount at {:?}", mount.destination());
            if has_option(mount, &["shared", "rshared", "slave", "rslave"]) {
                let field = format!("propagation for {field}");
                return unsupported(&field, "mounts do not propagate between host and VM");
            }
            if has_option(mount, &["idmap", "ridmap"]) || mount.uid_mappings().is_some() {
                return unsupported(&format!("id mapping for {field}"), "virtio-fs lacks it");
            }
            mount.set_typ(Some("bind".into()));
            let source = bundle.join(mount.source().clone().unwrap_or_default());
            sources.push(if is_pod_memory(&source, sandbox) {
                (index, Source::Memory(pod.tmpfs(source)?))
            } else {
                (index, Source::Host(export(mount, source)))
            });
        }
        Ok(Self(sources))
    }

    pub fn exports(&self) -> Vec<Export> {
        let exports = self.0.iter().filter_map(|(_, source)| match source {
            Source::Host(export) => Some(export.clone()),
            Source::Memory(_) => None,
        });
        exports.collect()
    }

    pub fn tmpfs(&self) -> Vec<PodTmpfs> {
        let tmpfs = self.0.iter().filter_map(|(_, source)| match source {
            Source::Memory(tmpfs) => Some(tmpfs.clone()),
            Source::Host(_) => None,
        });
        tmpfs.collect()
    }

    /// `paths` are the guest's for [`Self::exports`].
    pub fn point_at_guest(&self, mounts: &mut [Mount], pod: u64, paths: Vec<String>) {
        let mut paths = paths.into_iter();
        for (index, source) in &self.0 {
            let path = match source {
                Source::Host(_) => paths.next(),
                Source::Memory(tmpfs) => Some(guest::pod_tmpfs(pod, tmpfs.number)),
            };
            mounts[*index].set_source(path.map(Into::into));
        }
    }
}
