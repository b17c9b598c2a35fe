//! Bind mounts. Their sources are the host's, so each becomes an export or a tmpfs of the pod's.

use std::collections::HashMap;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::sys::statfs::statfs;
use oci_spec::runtime::Mount;
use squeezy_host::api::{Access, Export, ExportKind};
use squeezy_host::error::{Context, Result};
use squeezy_protocol::agent::PodTmpfs;
use squeezy_protocol::guest;

use super::submounts::MountPoints;
use super::{kubelet, unsupported};

/// The numbers of the pod's tmpfs mounts, by the host's path that each stands for.
#[derive(Default)]
pub struct PodMounts(HashMap<PathBuf, u64>);

enum Source {
    Host(Export),
    Memory(PodTmpfs),
    /// A copy of this directory, in the tmpfs with this number.
    Mirror(PathBuf, u64),
}

/// The source of each bind mount, with that mount's index in the spec.
pub struct Volumes(Vec<(usize, Source)>);

pub fn has_option(mount: &Mount, names: &[&str]) -> bool {
    (mount.options().iter().flatten()).any(|option| names.contains(&option.as_str()))
}

impl PodMounts {
    fn number(&mut self, source: PathBuf) -> u64 {
        let next = self.0.len() as u64;
        *self.0.entry(source).or_insert(next)
    }

    fn tmpfs(&mut self, source: PathBuf, sub_path: PathBuf, mount: usize) -> Result<PodTmpfs> {
        let doing = format!("inspect {source:?}");
        let fs = statfs(&source).context(&doing)?;
        let metadata = source.metadata().context(&doing)?;
        Ok(PodTmpfs {
            number: self.number(source),
            sub_path: sub_path.into_os_string().into_vec(),
            mount: u32::try_from(mount).context(&doing)?,
            size: fs.blocks() * fs.block_size().unsigned_abs(),
            mode: metadata.mode() & 0o7777,
            gid: metadata.gid(),
            ..Default::default()
        })
    }
}

fn access(mount: &Mount) -> Access {
    let options = mount.options().iter().flatten();
    options.fold(Access::ReadWrite, |access, option| match option.as_str() {
        "ro" if access == Access::ReadWrite => Access::ReadOnly,
        "rro" => Access::RecursivelyReadOnly,
        "rw" | "rrw" => Access::ReadWrite,
        _ => access,
    })
}

fn export(mount: &Mount, path: PathBuf) -> Export {
    // A pod's containers must all get one export of an emptyDir, or a socket in it would not
    // connect them. It is the pod's to write, so the guest's read-only mount is enough.
    let access = match kubelet::is_empty_dir(&path) {
        true => Access::ReadWrite,
        false => access(mount),
    };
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
            let source = if let Some((tmpfs, sub_path)) = kubelet::pod_memory(&source, sandbox) {
                Source::Memory(pod.tmpfs(tmpfs, sub_path, index)?)
            } else if kubelet::is_updated(&source) && access(mount) != Access::ReadWrite {
                Source::Mirror(source.clone(), pod.number(source))
            } else {
                Source::Host(export(mount, source))
            };
            sources.push((index, source));
        }
        Ok(Self(sources))
    }

    pub fn exports(&self) -> Vec<Export> {
        let exports = self.0.iter().filter_map(|(_, source)| match source {
            Source::Host(export) => Some(export.clone()),
            _ => None,
        });
        exports.collect()
    }

    pub fn tmpfs(&self) -> Vec<PodTmpfs> {
        let tmpfs = self.0.iter().filter_map(|(_, source)| match source {
            Source::Memory(tmpfs) => Some(tmpfs.clone()),
            _ => None,
        });
        tmpfs.collect()
    }

    pub fn mirrors(&self) -> impl Iterator<Item = (PathBuf, u64)> {
        self.0.iter().filter_map(|(_, source)| match source {
            Source::Mirror(path, number) => Some((path.clone(), *number)),
            _ => None,
        })
    }

    /// The guest's paths of the mounts below read-only volumes, which stay writable. The guest
    /// mounts each on first use, and in the container that would make it read-only too.
    pub fn writable_below(&self, paths: &[String]) -> Result<Vec<String>> {
        let read_only = ExportKind::Volume {
            access: Access::ReadOnly,
            recursive: true,
        };
        let volumes = self.exports().into_iter().zip(paths);
        let volumes =
            volumes.filter(|(export, _)| export.kind == read_only && export.path.is_dir());
        let volumes: Vec<_> = volumes.collect();
        let mut found = Vec::new();
        if !volumes.is_empty() {
            let table = MountPoints::read().context("list the host's mounts")?;
            for (export, path) in volumes {
                let below = table.below(&export.path);
                let below = below.context(format_args!("inspect {:?}", export.path))?;
                found.extend(below.iter().map(|inner| format!("{path}/{inner}")));
            }
        }
        Ok(found)
    }

    /// `paths` are the guest's for [`Self::exports`].
    pub fn point_at_guest(&self, mounts: &mut [Mount], pod: u64, paths: Vec<String>) {
        let mut paths = paths.into_iter();
        for (index, source) in &self.0 {
            let path = match source {
                Source::Host(_) => paths.next(),
                Source::Memory(tmpfs) => Some(guest::pod_tmpfs(pod, tmpfs.number)),
                Source::Mirror(_, number) => Some(guest::pod_tmpfs(pod, *number)),
            };
            mounts[*index].set_source(path.map(Into::into));
        }
    }
}
