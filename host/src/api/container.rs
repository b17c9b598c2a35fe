//! What a shim tells the supervisor of a new container, and the answer.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use squeezy_protocol::Size;

use super::CpuClaim;
use super::wire::{self, export::Kind};
use crate::vmm_file::VmmFile;

/// How long opening an export may take. It may be on a network file system that has stopped answering.
pub const EXPORT_TIMEOUT: Duration = Duration::from_secs(60);

/// A container that needs memory and files in the VM.
#[derive(Clone, Debug, PartialEq)]
pub struct NewContainer {
    pub id: String,
    pub names: Names,
    pub limit: Option<Size>,
    pub cpu: CpuClaim,
    pub is_pause: bool,
    pub exports: Vec<Export>,
}

/// What a container's client calls it and its pod.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Names {
    pub pod: Option<String>,
    pub container: Option<String>,
    pub image: Option<String>,
    /// The cgroup that it would have on the host, on runc.
    pub cgroup: Option<String>,
}

impl Names {
    /// The name of the container with this id, or else the id.
    pub fn of_container<'a>(&'a self, id: &'a str) -> &'a str {
        self.container.as_deref().unwrap_or(id)
    }

    /// The name of its pod. Outside Kubernetes, a pod is one container and has that one's name.
    pub fn of_pod<'a>(&'a self, id: &'a str) -> &'a str {
        self.pod.as_deref().unwrap_or(self.of_container(id))
    }

    /// `POD/CONTAINER`, or as much of that as there is.
    pub fn label(&self, id: &str) -> String {
        let pod = self.pod.iter().map(|pod| format!("{pod}/"));
        pod.collect::<String>() + self.of_container(id)
    }
}

/// A file or directory of the host's that the guest is to see, without the mounts below it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Export {
    pub path: PathBuf,
    pub kind: ExportKind,
    pub read_only: bool,
    /// The places below it where the host has a mount. The guest cannot change what those hide, or
    /// remove them, which would unmount the host's.
    pub mount_points: Vec<PathBuf>,
    /// Whether the guest may change its files' flags "immutable" and "append only".
    #[serde(default)]
    pub may_set_immutable: bool,
}

impl Export {
    /// An export that is writable, unless it is a layer.
    pub fn new(path: PathBuf, kind: ExportKind) -> Self {
        Self {
            path,
            kind,
            read_only: kind == ExportKind::Layer,
            mount_points: Vec::new(),
            may_set_immutable: false,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum ExportKind {
    /// An image's layer.
    Layer,
    /// The directory that holds an overlay's upper and work directories.
    Scratch,
    /// The file of a scratch disk.
    Disk,
    /// The source of a bind mount, or a root that is no overlay.
    Volume,
    /// The mount with this id, below a volume. It counts as gone if its path leads to anything else.
    Submount(u64),
}

/// The supervisor's answer to a [`NewContainer`].
#[derive(Debug)]
pub struct Added {
    /// The number that the container goes by in the VM.
    pub container: u64,
    /// Where the guest sees each export, in the order that they were asked for. The path of a
    /// submount that has gone is empty.
    pub paths: Vec<String>,
    /// How long the VMM took to raise the grant.
    pub granted_in: Duration,
    /// The file behind the VM's partitions.
    pub partitions_file: VmmFile,
}

impl From<Names> for wire::Names {
    fn from(names: Names) -> Self {
        Self {
            pod: names.pod.unwrap_or_default(),
            container: names.container.unwrap_or_default(),
            image: names.image.unwrap_or_default(),
            cgroup: names.cgroup.unwrap_or_default(),
            ..Default::default()
        }
    }
}

impl From<wire::Names> for Names {
    fn from(names: wire::Names) -> Self {
        let given = |name: String| Some(name).filter(|name| !name.is_empty());
        Self {
            pod: given(names.pod),
            container: given(names.container),
            image: given(names.image),
            cgroup: given(names.cgroup),
        }
    }
}

impl From<Export> for wire::Export {
    fn from(export: Export) -> Self {
        let (kind, mount_id) = match export.kind {
            ExportKind::Layer => (Kind::LAYER, 0),
            ExportKind::Scratch => (Kind::SCRATCH, 0),
            ExportKind::Disk => (Kind::DISK, 0),
            ExportKind::Volume => (Kind::VOLUME, 0),
            ExportKind::Submount(id) => (Kind::SUBMOUNT, id),
        };
        Self {
            path: wire::from_path(export.path),
            kind: kind.into(),
            read_only: export.read_only,
            may_set_immutable: export.may_set_immutable,
            mount_id,
            mount_points: export
                .mount_points
                .into_iter()
                .map(wire::from_path)
                .collect(),
            ..Default::default()
        }
    }
}

impl From<wire::Export> for Export {
    fn from(export: wire::Export) -> Self {
        Self {
            path: wire::to_path(export.path),
            kind: match export.kind.enum_value_or_default() {
                Kind::LAYER => ExportKind::Layer,
                Kind::SCRATCH => ExportKind::Scratch,
                Kind::DISK => ExportKind::Disk,
                Kind::VOLUME => ExportKind::Volume,
                Kind::SUBMOUNT => ExportKind::Submount(export.mount_id),
            },
            read_only: export.read_only,
            mount_points: export.mount_points.into_iter().map(wire::to_path).collect(),
            may_set_immutable: export.may_set_immutable,
        }
    }
}

impl From<NewContainer> for wire::AddRequest {
    fn from(new: NewContainer) -> Self {
        Self {
            id: new.id,
            names: Some(new.names.into()).into(),
            limit: wire::from_limit(new.limit),
            cpu: Some(new.cpu.into()).into(),
            is_pause: new.is_pause,
            exports: new.exports.into_iter().map(Into::into).collect(),
            ..Default::default()
        }
    }
}

impl From<wire::AddRequest> for NewContainer {
    fn from(request: wire::AddRequest) -> Self {
        Self {
            id: request.id,
            names: request.names.unwrap_or_default().into(),
            limit: wire::to_limit(request.limit),
            cpu: request.cpu.unwrap_or_default().into(),
            is_pause: request.is_pause,
            exports: request.exports.into_iter().map(Into::into).collect(),
        }
    }
}

impl From<Added> for wire::AddResponse {
    fn from(added: Added) -> Self {
        Self {
            container: added.container,
            paths: added.paths,
            grant_nanos: added.granted_in.as_nanos().try_into().unwrap_or(u64::MAX),
            partitions_file: wire::from_path(added.partitions_file.path),
            partitions_device: added.partitions_file.device,
            partitions_inode: added.partitions_file.inode,
            ..Default::default()
        }
    }
}

impl From<wire::AddResponse> for Added {
    fn from(response: wire::AddResponse) -> Self {
        Self {
            container: response.container,
            paths: response.paths,
            granted_in: Duration::from_nanos(response.grant_nanos),
            partitions_file: VmmFile {
                path: wire::to_path(response.partitions_file),
                device: response.partitions_device,
                inode: response.partitions_inode,
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_of_export_crosses_the_wire() {
        use ExportKind::*;
        let kinds = [Layer, Scratch, Disk, Volume, Submount(7)];
        let export = |kind| Export {
            mount_points: vec!["c/d".into()],
            ..Export::new("/a b".into(), kind)
        };
        let new = NewContainer {
            id: "id".into(),
            names: Names {
                container: Some("app".into()),
                image: Some("busybox".into()),
                ..Names::default()
            },
            cpu: CpuClaim {
                shares: 2,
                cpus: Some([].into()),
            },
            is_pause: true,
            limit: Some(Size::mib(3)),
            exports: kinds.into_iter().map(export).collect(),
        };
        assert_eq!(NewContainer::from(wire::AddRequest::from(new.clone())), new);
    }
}
