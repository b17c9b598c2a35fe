//! Bind mounts. Their sources are the host's, so each becomes exports, or a tmpfs or a disk of the
//! pod's.

use std::collections::HashMap;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::sys::statfs::statfs;
use oci_spec::runtime::Mount;
use squeezy_host::api::Export;
use squeezy_host::error::{Context, Error, Result};
use squeezy_protocol::agent::{PodTmpfs, Volume};
use squeezy_protocol::guest;
use squeezy_protocol::mounts::RESTRICTIONS;

use super::{kubelet, unsupported};
use crate::disk::{self, Disk};
use crate::env_files::EnvFiles;
use crate::submounts::{Access, Binding, HostTree, MountTable, restrictions_at};

/// What the containers of a pod must agree on.
#[derive(Default)]
pub struct PodMounts {
    /// The number of each tmpfs, by the host's path that it stands for.
    tmpfs: HashMap<PathBuf, u64>,
    /// The disk of each emptyDir, or `None` for one that stays on virtio-fs.
    disks: HashMap<PathBuf, Option<Disk>>,
    /// The copies of env files, by the directory of each emptyDir whose files are in the guest.
    env_files: HashMap<PathBuf, EnvFiles>,
}

enum Source {
    Host(HostTree),
    Memory(PodTmpfs),
    /// A copy of this directory, in the tmpfs with this number.
    Mirror(PathBuf, u64),
    /// An emptyDir's disk, and the subPath within it.
    Disk(Disk, PathBuf),
}

/// A container's bind mounts. Each goes by its index in the spec.
pub struct Volumes {
    sources: Vec<(u32, Source)>,
    /// For each emptyDir in the guest that it can write.
    pub env_files: Vec<(u32, EnvFiles)>,
}

pub fn has_option(mount: &Mount, names: &[&str]) -> bool {
    (mount.options().iter().flatten()).any(|option| names.contains(&option.as_str()))
}

impl PodMounts {
    fn number(&mut self, source: PathBuf) -> u64 {
        let next = self.tmpfs.len() as u64;
        *self.tmpfs.entry(source).or_insert(next)
    }

    fn tmpfs(&mut self, source: PathBuf, sub_path: PathBuf, mount: u32) -> Result<PodTmpfs> {
        let doing = format!("inspect {source:?}");
        let fs = statfs(&source).context(&doing)?;
        let metadata = source.metadata().context(&doing)?;
        Ok(PodTmpfs {
            number: self.number(source),
            sub_path: sub_path.into_os_string().into_vec(),
            mount,
            size: fs.blocks() * fs.block_size().unsigned_abs(),
            mode: metadata.mode() & 0o7777,
            gid: metadata.gid(),
            ..Default::default()
        })
    }

    fn env_files(&mut self, dir: PathBuf) -> EnvFiles {
        let entry = self.env_files.entry(dir);
        (entry.or_insert_with_key(|dir| EnvFiles::new(dir.clone()))).clone()
    }

    /// An emptyDir keeps the disk that it has. It gets one only while it holds no file.
    fn disk(&mut self, dir: PathBuf, is_wanted: bool) -> Result<Option<Disk>> {
        if let Some(decided) = self.disks.get(&dir) {
            return Ok(decided.clone());
        }
        let disk = Disk::find(&dir, disk::IN_EMPTY_DIR, || {
            is_wanted && disk::has_no_files(&dir)
        })?;
        Ok(self.disks.entry(dir).or_insert(disk).clone())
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

fn binding(mount: &Mount, may_set_immutable: bool) -> Binding {
    Binding {
        access: access(mount),
        is_recursive: has_option(mount, &["rbind"]),
        follows_host: has_option(mount, &["slave", "rslave"]),
        may_set_immutable,
    }
}

/// Adds the options that the host's mount has. They go first, so that the spec can lift one.
fn restrict(mount: &mut Mount, restrictions: u64) {
    let set = RESTRICTIONS
        .iter()
        .filter(|(_, bit)| restrictions & bit != 0);
    // libcontainer has that one only in its recursive form.
    let options = set.map(|(option, _)| option.replace("nosymfollow", "rnosymfollow"));
    let own = mount.options().clone().unwrap_or_default();
    mount.set_options(Some(options.chain(own).collect()));
}

impl Volumes {
    pub async fn plan(
        mounts: &mut [Mount],
        bundle: &Path,
        sandbox: Option<&str>,
        may_set_immutable: bool,
        pod: &mut PodMounts,
    ) -> Result<Self> {
        let (mut sources, mut env_files, table) = (Vec::new(), Vec::new(), MountTable::default());
        for (index, mount) in (0..).zip(mounts) {
            if mount.typ().as_deref() != Some("bind") && !has_option(mount, &["bind", "rbind"]) {
                continue;
            }
            let field = format!("the mount at {:?}", mount.destination());
            if has_option(mount, &["shared", "rshared"]) {
                let field = format!("shared propagation for {field}");
                return unsupported(&field, "mounts do not propagate from the VM to the host");
            }
            if has_option(mount, &["idmap", "ridmap"]) || mount.uid_mappings().is_some() {
                return unsupported(&format!("id mapping for {field}"), "virtio-fs lacks it");
            }
            mount.set_typ(Some("bind".into()));
            let source = bundle.join(mount.source().clone().unwrap_or_default());
            let restrictions;
            let source = if let Some((tmpfs, sub_path)) = kubelet::pod_memory(&source, sandbox) {
                if kubelet::empty_dir_of(&tmpfs).is_some() && access(mount) == Access::ReadWrite {
                    env_files.push((index, pod.env_files(tmpfs.clone())));
                }
                restrictions = restrictions_at(&tmpfs).context(&field)?;
                Source::Memory(pod.tmpfs(tmpfs, sub_path, index)?)
            } else if kubelet::is_updated(&source) && access(mount) != Access::ReadWrite {
                restrictions = restrictions_at(&source).context(&field)?;
                Source::Mirror(source.clone(), pod.number(source))
            } else {
                let binding = binding(mount, may_set_immutable);
                let tree = HostTree::find(&source, binding, &table).await?;
                restrictions = tree.restrictions;
                Source::Host(tree)
            };
            restrict(mount, restrictions);
            sources.push((index, source));
        }
        Ok(Self { sources, env_files })
    }

    /// Puts emptyDirs on their disks. With `are_wanted`, those that have none get one.
    pub fn use_disks(&mut self, pod: &mut PodMounts, are_wanted: bool) -> Result<()> {
        for (index, source) in &mut self.sources {
            // Mounts that the host makes in an emptyDir could not reach a disk.
            if let Source::Host(tree) = source
                && let Some(dir) = kubelet::empty_dir_of(&tree.top)
                && let Some(disk) =
                    pod.disk(dir.clone(), are_wanted && !tree.binding.follows_host)?
            {
                if tree.binding.access == Access::ReadWrite {
                    self.env_files.push((*index, pod.env_files(dir.clone())));
                }
                let lost = || Error::Failed(format!("{:?} is no part of {dir:?}", tree.top));
                *source = Source::Disk(disk, kubelet::sub_path(&dir, &tree.top).ok_or_else(lost)?);
            }
        }
        Ok(())
    }

    pub fn exports(&self) -> Vec<Export> {
        let exports = self.sources.iter().flat_map(|(_, source)| match source {
            Source::Host(tree) => tree.exports(),
            Source::Disk(disk, _) => vec![disk.export()],
            _ => Vec::new(),
        });
        exports.collect()
    }

    pub fn tmpfs(&self) -> Vec<PodTmpfs> {
        let tmpfs = self.sources.iter().filter_map(|(_, source)| match source {
            Source::Memory(tmpfs) => Some(tmpfs.clone()),
            _ => None,
        });
        tmpfs.collect()
    }

    pub fn mirrors(&self) -> impl Iterator<Item = (PathBuf, u64)> {
        self.sources.iter().filter_map(|(_, source)| match source {
            Source::Mirror(path, number) => Some((path.clone(), *number)),
            _ => None,
        })
    }

    /// Takes the guest's paths for [`Self::exports`], and points the spec's mounts at the guest.
    /// Returns what the agent has to mount first.
    pub fn in_guest(
        &mut self,
        mounts: &mut [Mount],
        pod: u64,
        paths: &mut impl Iterator<Item = String>,
    ) -> Vec<Volume> {
        let mut volumes = Vec::new();
        for (index, source) in &mut self.sources {
            let mut volume = Volume::new();
            volume.mount = *index;
            let path = match source {
                Source::Memory(tmpfs) => guest::pod_tmpfs(pod, tmpfs.number),
                Source::Mirror(_, number) => guest::pod_tmpfs(pod, *number),
                Source::Host(tree) => {
                    tree.exported(paths);
                    volume.source.clone_from(&tree.source);
                    volume.submounts = tree.submounts();
                    volume.follows_host = tree.binding.follows_host;
                    volumes.push(volume);
                    tree.source.clone()
                }
                Source::Disk(disk, sub_path) => {
                    volume.disk = Some(disk.in_guest(paths.next().unwrap_or_default())).into();
                    volume.sub_path = sub_path.as_os_str().as_bytes().into();
                    volumes.push(volume);
                    // The agent chooses the path.
                    String::new()
                }
            };
            mounts[*index as usize].set_source(Some(path.into()));
        }
        volumes
    }

    /// The volumes that follow the host's mounts.
    pub fn into_following(self) -> Vec<(u32, HostTree)> {
        let following = self
            .sources
            .into_iter()
            .filter_map(|(index, source)| match source {
                Source::Host(tree) if tree.binding.follows_host => Some((index, tree)),
                _ => None,
            });
        following.collect()
    }
}
