//! A container's bind mounts. Their sources are host paths, so each becomes a set of exports, or a
//! tmpfs or scratch disk of the pod.

use std::collections::HashMap;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use nix::sys::statfs::statfs;
use oci_spec::runtime::Mount;
use squeezy_api::limits::MOUNTS;
use squeezy_api::{Export, ExportId, GuestPaths};
use squeezy_error::{Context, Error, Result};
use squeezy_protocol::agent::{CreateRequest, MappedMount, PodTmpfs, PodVolume, Volume};
use squeezy_protocol::guest;
use squeezy_util::mounts::RESTRICTIONS;

use super::disk::{self, Disk};
use super::disk_wishes::Wishes;
use super::env_files::EnvFiles;
use super::guest_path;
use super::submounts::{Access, Binding, HostTree, MountTable, restrictions_at};
use crate::sockets;
use crate::spec::{GuestSpec, has_option, kubelet, unsupported, users};

/// The decisions about volumes that all of a pod's containers share.
#[derive(Default)]
pub struct PodMounts {
    /// The number of each emptyDir and guest tmpfs, by its path on the host.
    tmpfs: HashMap<PathBuf, u64>,
    /// The disk of each emptyDir, or `None` for an emptyDir that stays on virtio-fs.
    disks: HashMap<PathBuf, Option<Disk>>,
    /// The copies of env files, by the directory of each emptyDir whose files are in the guest.
    env_files: HashMap<PathBuf, EnvFiles>,
}

enum Source {
    Host(HostTree),
    /// A tmpfs of the pod, and the host's directory that it stands in for.
    Memory(PodTmpfs, PathBuf),
    /// An emptyDir's disk, and the subPath within it.
    Disk(ExportId, Disk, PathBuf),
}

/// A container's bind mounts, each with its index in the spec.
pub struct Volumes {
    sources: Vec<(u32, Source)>,
    pods: Vec<PodVolume>,
    /// The id-mapped mounts, by index.
    pub mapped: HashMap<u32, MappedMount>,
    /// The env files of each writable emptyDir that lives in the guest, by its mount's index.
    pub env_files: Vec<(u32, EnvFiles)>,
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
            uid: metadata.uid(),
            gid: metadata.gid(),
            ..Default::default()
        })
    }

    fn env_files(&mut self, dir: PathBuf) -> EnvFiles {
        let entry = self.env_files.entry(dir);
        (entry.or_insert_with_key(|dir| EnvFiles::new(dir.clone()))).clone()
    }

    /// Finds an emptyDir's disk. A new disk is created only while the emptyDir holds no file.
    fn disk(&mut self, dir: PathBuf, is_wanted: bool) -> Result<Option<Disk>> {
        if let Some(decided) = self.disks.get(&dir) {
            return Ok(decided.clone());
        }
        let may_create = || is_wanted && disk::has_no_files(&dir);
        let disk = Disk::find(&dir, disk::IN_EMPTY_DIR, may_create)?;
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

/// Adds the host mount's restrictions as options. They go first, so the spec can override them.
fn restrict(mount: &mut Mount, restrictions: u64) {
    let set = RESTRICTIONS
        .iter()
        .filter(|(_, bit)| restrictions & bit != 0);
    // libcontainer knows `nosymfollow` only in its recursive form.
    let options = set.map(|(option, _)| option.replace("nosymfollow", "rnosymfollow"));
    let own = mount.options().clone().unwrap_or_default();
    mount.set_options(Some(options.chain(own).collect()));
}

fn may_have_sockets(tree: &HostTree) -> bool {
    tree.kind.is_socket() || (tree.kind.is_dir() && !kubelet::is_updated(&tree.top))
}

impl Volumes {
    pub async fn plan(spec: &mut GuestSpec, bundle: &Path, pod: &mut PodMounts) -> Result<Self> {
        let sandbox = spec.sandbox_id().map(String::from);
        let (may_set_immutable, own_maps) = (spec.may_set_immutable(), spec.users.clone());
        let (sandbox, mounts) = (sandbox.as_deref(), spec.mounts_mut());
        MOUNTS.check(mounts.len())?;
        let (mut sources, mut env_files, table) = (Vec::new(), Vec::new(), MountTable::default());
        let (mut pods, mut mapped) = (Vec::new(), HashMap::new());
        for (index, mount) in (0..).zip(mounts) {
            let field = format!("the mount at {:?}", mount.destination());
            mapped.extend(users::take_mapping(mount, own_maps.as_ref())?.map(|it| (index, it)));
            if mount.typ().as_deref() != Some("bind") && !has_option(mount, &["bind", "rbind"]) {
                if mapped.contains_key(&index) {
                    return unsupported(&format!("id mapping for {field}"), "it is no bind mount");
                }
                continue;
            }
            if has_option(mount, &["shared", "rshared"]) {
                let field = format!("shared propagation for {field}");
                return unsupported(&field, "mounts do not propagate from the VM to the host");
            }
            mount.set_typ(Some("bind".into()));
            let source = bundle.join(mount.source().clone().unwrap_or_default());
            let memory = kubelet::pod_memory(&source, sandbox);
            let whole = memory.as_ref().map(|(tmpfs, _)| tmpfs.clone());
            pods.extend(
                whole
                    .or_else(|| kubelet::empty_dir_of(&source))
                    .map(|dir| PodVolume {
                        mount: index,
                        volume: pod.number(dir),
                        is_writable: access(mount) == Access::ReadWrite,
                        ..Default::default()
                    }),
            );
            let restrictions;
            let source = if let Some((tmpfs, sub_path)) = memory {
                if kubelet::empty_dir_of(&tmpfs).is_some() && access(mount) == Access::ReadWrite {
                    env_files.push((index, pod.env_files(tmpfs.clone())));
                }
                restrictions = restrictions_at(&tmpfs).context(&field)?;
                Source::Memory(pod.tmpfs(tmpfs.clone(), sub_path, index)?, tmpfs)
            } else {
                let binding = binding(mount, may_set_immutable);
                let tree = HostTree::find(&source, binding, &table).await?;
                restrictions = tree.restrictions;
                Source::Host(tree)
            };
            restrict(mount, restrictions);
            sources.push((index, source));
        }
        Ok(Self {
            sources,
            pods,
            mapped,
            env_files,
        })
    }

    /// Puts emptyDirs on their disks. An emptyDir that is wished for and has no disk gets a new one.
    pub fn use_disks(&mut self, pod: &mut PodMounts, wishes: &Wishes) -> Result<()> {
        for (index, source) in &mut self.sources {
            if let Source::Memory(_, dir) = source
                && kubelet::empty_dir_of(dir).is_some()
            {
                wishes.go_without(dir, "which is in memory")?;
            }
            let Source::Host(tree) = source else {
                continue;
            };
            let Some(dir) = kubelet::empty_dir_of(&tree.top) else {
                continue;
            };
            // Mounts that the host makes in an emptyDir could not reach a disk.
            let is_wanted = wishes.include(&dir) && !tree.binding.follows_host;
            let Some(disk) = pod.disk(dir.clone(), is_wanted)? else {
                let why = "but a scratch disk needs an emptyDir that is empty, has no mount \
                           propagation, and is on ext4, XFS or tmpfs";
                wishes.go_without(&dir, why)?;
                continue;
            };
            if tree.binding.access == Access::ReadWrite {
                self.env_files.push((*index, pod.env_files(dir.clone())));
            }
            let lost = || Error::Failed(format!("{:?} is no part of {dir:?}", tree.top));
            let sub_path = kubelet::sub_path(&dir, &tree.top).ok_or_else(lost)?;
            *source = Source::Disk(ExportId::next(), disk, sub_path);
        }
        Ok(())
    }

    pub fn exports(&self) -> impl Iterator<Item = (ExportId, Export)> {
        self.sources.iter().flat_map(|(_, source)| match source {
            Source::Host(tree) => tree.exports(),
            Source::Disk(id, disk, _) => vec![(*id, disk.export())],
            _ => Vec::new(),
        })
    }

    /// The volumes that are sockets or may hold some, by index.
    pub fn with_sockets(&self) -> HashMap<u32, sockets::Volume> {
        let with_sockets = |(index, source): &(u32, Source)| match source {
            Source::Host(tree) if may_have_sockets(tree) => {
                let volume = sockets::Volume {
                    top: tree.top.clone(),
                    has_submounts: tree.binding.is_recursive || tree.binding.follows_host,
                    is_id_mapped: self.mapped.contains_key(index),
                };
                Some((*index, volume))
            }
            _ => None,
        };
        self.sources.iter().filter_map(with_sockets).collect()
    }

    /// Tells the agent what to mount first, and points the spec's mounts at the guest.
    pub fn describe(
        &self,
        paths: &GuestPaths,
        mounts: &mut [Mount],
        request: &mut CreateRequest,
    ) -> Result<()> {
        request.pod_volumes.clone_from(&self.pods);
        request.mapped_mounts.clone_from(&self.mapped);
        for (index, source) in &self.sources {
            let (mut volume, mount) = (Volume::new(), &mut mounts[*index as usize]);
            volume.mount = *index;
            let path = match source {
                Source::Memory(tmpfs, _) => {
                    request.tmpfs.push(tmpfs.clone());
                    Some(guest::pod_tmpfs(request.pod, tmpfs.number))
                }
                Source::Host(tree) => {
                    volume.source = guest_path(paths, tree.id)?;
                    volume.submounts = tree.submounts(paths);
                    volume.follows_host = tree.binding.follows_host;
                    volume.may_have_sockets = may_have_sockets(tree);
                    Some(request.volumes.push_mut(volume).source.clone())
                }
                Source::Disk(id, disk, sub_path) => {
                    volume.disk = Some(disk.in_guest(guest_path(paths, *id)?)).into();
                    volume.sub_path = sub_path.as_os_str().as_bytes().into();
                    request.volumes.push(volume);
                    // The agent chooses the path.
                    None
                }
            };
            mount.set_source(path.map(Into::into));
        }
        Ok(())
    }

    /// The volumes that follow the host's mounts.
    pub fn into_following(self) -> Vec<(u32, HostTree)> {
        let following = |(index, source)| match source {
            Source::Host(tree) if tree.binding.follows_host => Some((index, tree)),
            _ => None,
        };
        self.sources.into_iter().filter_map(following).collect()
    }
}
